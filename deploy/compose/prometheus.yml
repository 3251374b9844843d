global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: lkis-stream
    static_configs:
      - targets: ["daemon:9464"]
