rule_files: [console-alerts.yml]
evaluation_interval: 1m

tests:
  - name: a receiver that stays down pages, and so does a console, but neither does for a moment
    interval: 1m
    input_series:
      - {series: 'lkis_notify_ok{job="lkis-stream-console", instance="failing"}', values: 1 0x10}
      - {series: 'up{job="lkis-stream-console", instance="down"}', values: 1 0x10}
      - {series: 'lkis_notify_ok{job="lkis-stream-console", instance="restarted"}', values: 1x3 stale 0 0 1x4}
      - {series: 'up{job="lkis-stream-console", instance="restarted"}', values: 1x3 0 1x6}
    alert_rule_test:
      - {alertname: LkisNotificationsFailing, eval_time: 3m}
      - alertname: LkisNotificationsFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: lkis-stream-console, instance: failing, severity: critical}
            exp_annotations:
              summary: The console at failing is down, or cannot send its messages
              runbook: docs/notifications.md#when-messages-do-not-arrive
          - exp_labels: {job: lkis-stream-console, instance: down, severity: critical}
            exp_annotations:
              summary: The console at down is down, or cannot send its messages
              runbook: docs/notifications.md#when-messages-do-not-arrive
