# For a console that sends notifications. Scrape its port as a job whose name ends in lkis-stream-console.
groups:
  - name: lkis-console
    rules:
      - alert: LkisNotificationsFailing
        expr: |
          max by (job, instance) (
            max_over_time(lkis_notify_ok[2m]) == 0 or max_over_time(up{job=~".*lkis-stream-console"}[2m]) == 0
          )
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "The console at {{ $labels.instance }} is down, or cannot send its messages"
          runbook: docs/notifications.md#when-messages-do-not-arrive
