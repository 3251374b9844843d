# Many streams at a high rate. docs/performance.md says how many partitions and daemons they need.

model: models                     # a folder, as `lkis-stream train --per-key` writes it

kafka:
  client: confluent               # pip install '.[fast]'
  options:                        # passed to the client
    compression.type: lz4

scores:
  every: 10                       # writing a score with its forecast costs more than computing it
  forecast: false

metrics:
  max_streams: 100                # streams with Prometheus series of their own; those in alarm come first
