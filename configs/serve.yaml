# lkis-stream serve --config configs/serve.yaml
# Only `model` is required, and with --learn not even that. Every other value here is the default; docs/configuration.md lists all keys.

model: pump.lkis                  # or a folder of models, routed by stream key

kafka:
  bootstrap_servers: localhost:9092
  group: lkis-stream              # daemons of one group share the input's partitions
  client: kafka-python            # or confluent, from the extra `fast`
  guarantee: exactly_once         # or at_least_once, for brokers without transactions
  start_from: earliest            # where a new group begins; or latest

topics:
  input: measurements             # must exist; the others are created if the daemon may
  alarms: lkis.alarms
  scores: lkis.scores
  dead_letters: lkis.dead-letters
  state: lkis.state               # compacted; one for each group

scores:
  every: 1                        # 10 publishes every tenth, off none; every sample is evaluated regardless
  forecast: true
  horizon: 10

metrics:
  host: 127.0.0.1                 # 0.0.0.0 in a container
  port: 9464

console:                          # for `serve --console` and `lkis-stream console`
  host: 127.0.0.1                 # any other needs token_file
  port: 9465

notify:                           # the console sends these; `lkis-stream notify-test` tries them
  urls: []                        # such as json://host:port/ or slack://...; or urls_file
  alertmanager: []                # such as http://host:9093
  group_wait: 30

log:
  format: text                    # or json
