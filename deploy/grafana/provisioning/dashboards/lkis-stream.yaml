apiVersion: 1
providers:
  - name: lkis-stream
    folder: lkis-stream
    type: file
    options:
      path: /etc/grafana/dashboards/lkis-stream
