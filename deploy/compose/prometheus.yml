global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml, console-alerts.yml]

scrape_configs:
  - job_name: lkis-stream
    static_configs:
      - targets: ["daemon:9464"]
  - job_name: lkis-stream-console
    static_configs:
      - targets: ["console:9465"]
