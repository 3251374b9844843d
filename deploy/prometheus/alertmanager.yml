# Replace the two webhooks with your pager and your ticket queue.
route:
  receiver: tickets
  # A fault that hits many streams makes one ticket, not one each.
  group_by: [alertname, job]
  routes:
    - matchers: [severity = critical]
      receiver: pager
      # PagerDuty and Opsgenie make one incident of a group, so in a shared one a second stream would page nobody.
      group_by: ["..."]
      # Well within the two minutes for which LkisAnomaly holds a brief incident.
      group_wait: 10s
      group_interval: 1m
      routes:
        # Alerts from notify.alertmanager. The incidents of one fault have the same value here.
        - matchers: [fault != ""]
          group_by: [fault]

inhibit_rules:
  # A stream that has stopped says nothing about its model.
  - source_matchers: [alertname = LkisStreamSilent]
    target_matchers: [alertname = LkisModelDrift]
    equal: [job, stream]
  - source_matchers: [alertname =~ "LkisDaemonDown|LkisNotReady"]
    target_matchers: [alertname = LkisLagging]
    equal: [job, instance]

receivers:
  - name: pager
    webhook_configs:
      - url: http://127.0.0.1:5001/page
  - name: tickets
    webhook_configs:
      - url: http://127.0.0.1:5001/ticket
