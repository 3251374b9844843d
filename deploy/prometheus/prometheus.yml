global:
  # Keep this at or below the daemon's metrics.peak_seconds, or a score's peak can pass unseen.
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  # The rule LkisDaemonDown looks for job names that end in lkis-stream. List every replica.
  - job_name: lkis-stream
    static_configs:
      - targets: ["127.0.0.1:9464"]
