rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: an anomaly names its channels and their kinds, pages once across a rebalance, and ends
    interval: 1m
    input_series:
      - {series: 'lkis_stream_alarm{job="j", instance="a", stream="pump \"1\""}', values: 0 0 1 1 stale}
      - {series: 'lkis_stream_alarm{job="j", instance="b", stream="pump \"1\""}', values: _x5 1 1 0x10}
      - {series: 'lkis_stream_alarm{job="j", instance="a", stream="calm"}', values: 0x15}
      - {series: 'lkis_channel_blame_ratio{job="j", stream="pump \"1\"", channel="temp"}', values: 0.75x15}
      - {series: 'lkis_channel_blame_ratio{job="j", stream="pump \"1\"", channel="flow"}', values: 0.2x15}
      - {series: 'lkis_channel_blame_ratio{job="j", stream="pump \"1\"", channel="rpm"}', values: 0.05x15}
      - {series: 'lkis_channel_blame_info{job="j", stream="pump \"1\"", channel="temp", kind="level shift"}', values: 1x15}
      - {series: 'lkis_channel_blame_info{job="j", stream="calm", channel="flow", kind="stuck"}', values: 1x15}
    alert_rule_test:
      - {alertname: LkisAnomaly, eval_time: 1m}
      - &anomaly
        alertname: LkisAnomaly
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: j, stream: pump "1", severity: critical}
            exp_annotations:
              summary: pump "1" is behaving abnormally
              description: Look at flow (20%) temp (level shift, 75%).
              dashboard: /d/lkis-stream?var-stream=pump+%221%22
              runbook: docs/runbook.md#lkisanomaly
      - {<<: *anomaly, eval_time: 4m}
      - {<<: *anomaly, eval_time: 5m}
      - {alertname: LkisAnomaly, eval_time: 10m}

  - name: an anomaly shorter than a scrape interval fires
    interval: 1m
    input_series:
      - {series: 'lkis_stream_alarm{job="j", stream="pump"}', values: 0x15}
      - {series: 'lkis_stream_last_alarm_timestamp_seconds{job="j", stream="pump"}', values: 0x4 270x10}
    alert_rule_test:
      - {alertname: LkisAnomaly, eval_time: 4m}
      - alertname: LkisAnomaly
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: j, stream: pump, severity: critical}
            exp_annotations:
              summary: pump is behaving abnormally
              description: The alarm topic names the channels responsible.
              dashboard: /d/lkis-stream?var-stream=pump
              runbook: docs/runbook.md#lkisanomaly
      - {alertname: LkisAnomaly, eval_time: 7m}

  - name: a backlog pages only for the fault that outlasts it, also through a missed scrape
    interval: 1m
    input_series:
      - {series: 'lkis_stream_alarm{job="j", instance="a", stream="over"}', values: 0 1 stale 0x5}
      - {series: 'lkis_stream_last_alarm_timestamp_seconds{job="j", instance="a", stream="over"}', values: 0 60 stale 170x5}
      - {series: 'lkis_stream_backlog{job="j", instance="a", stream="over"}', values: 1 1 stale 1x5}
      - {series: 'lkis_stream_alarm{job="j", instance="a", stream="lasts"}', values: 0 1 stale 1x5}
      - {series: 'lkis_stream_backlog{job="j", instance="a", stream="lasts"}', values: 0 1 stale 1 0x4}
      - {series: 'lkis_streams{job="j", instance="a", state="alarm"}', values: 0 300 stale 300 1x4}
      - {series: 'lkis_streams_hidden{job="j", instance="a"}', values: 800 800 stale 800 stale}
      - {series: 'lkis_backlog_incidents{job="j", instance="a"}', values: 0 300 stale 300 0x4}
    alert_rule_test:
      - {alertname: LkisAnomaly, eval_time: 1m}
      - {alertname: LkisAnomaly, eval_time: 2m}
      - {alertname: LkisAnomaly, eval_time: 3m}
      - {alertname: LkisIncidentsNotShown, eval_time: 3m}
      - alertname: LkisAnomaly
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: j, stream: lasts, severity: critical}
            exp_annotations:
              summary: lasts is behaving abnormally
              description: The alarm topic names the channels responsible.
              dashboard: /d/lkis-stream?var-stream=lasts
              runbook: docs/runbook.md#lkisanomaly

  - name: silence fires at once, drift only when it lasts
    interval: 1m
    input_series:
      - {series: 'lkis_stream_silent{job="j", stream="pump"}', values: 0 0 1 1 0x20}
      - {series: 'lkis_stream_drift{job="j", stream="pump"}', values: 0 1x20}
      - {series: 'lkis_stream_drift{job="j", stream="recovered"}', values: 0 1x10 0x10}
    alert_rule_test:
      - {alertname: LkisStreamSilent, eval_time: 1m}
      - alertname: LkisStreamSilent
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: j, stream: pump, severity: critical}
            exp_annotations:
              summary: pump has stopped sending
              dashboard: /d/lkis-stream?var-stream=pump
              runbook: docs/runbook.md#lkisstreamsilent
      - {alertname: LkisStreamSilent, eval_time: 6m}
      - {alertname: LkisModelDrift, eval_time: 10m}
      - alertname: LkisModelDrift
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: j, stream: pump, severity: warning}
            exp_annotations:
              summary: "The model no longer fits pump: retrain it"
              dashboard: /d/lkis-stream?var-stream=pump
              runbook: docs/runbook.md#lkismodeldrift

  - name: incidents past the cap on series still page, also with a cap of 0
    interval: 1m
    input_series:
      - {series: 'lkis_streams{job="j", instance="a", state="alarm"}', values: 1 4}
      - {series: 'lkis_streams{job="j", instance="a", state="normal"}', values: 9 6}
      - {series: 'lkis_streams_hidden{job="j", instance="a"}', values: 9 9}
      - {series: 'lkis_stream_alarm{job="j", instance="a", stream="pump"}', values: 1 1}
      - {series: 'lkis_stream_silent{job="j", instance="a", stream="pump"}', values: 1 1}
      - {series: 'lkis_streams{job="j", instance="b", state="silent"}', values: 0 2}
      - {series: 'lkis_streams_hidden{job="j", instance="b"}', values: 5 5}
    alert_rule_test:
      - {alertname: LkisIncidentsNotShown, eval_time: 0m}
      - alertname: LkisIncidentsNotShown
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: j, severity: critical}
            exp_annotations:
              summary: 5 more streams have incidents than metrics.max_streams lets through
              dashboard: /d/lkis-fleet
              runbook: docs/runbook.md#lkisincidentsnotshown

  - name: a daemon that stays down or vanishes pages, a restart does not
    interval: 1m
    input_series:
      - {series: 'up{job="lkis-stream", instance="a"}', values: 1 0 1 0 0 0 stale}
    alert_rule_test:
      - {alertname: LkisDaemonDown, eval_time: 1m}
      - alertname: LkisDaemonDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: lkis-stream, instance: a, severity: critical}
            exp_annotations: {summary: a is down, dashboard: /d/lkis-service, runbook: "docs/runbook.md#lkisdaemondown"}
      - alertname: LkisDaemonDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Every lkis-stream daemon is down
              dashboard: /d/lkis-service
              runbook: docs/runbook.md#lkisdaemondown

  - name: a daemon that restarts without ever getting ready pages, a restore does not
    interval: 1m
    input_series:
      - {series: 'lkis_ready{instance="a"}', values: 0 0 stale 0 0 stale 0}
      - {series: 'lkis_ready{instance="b"}', values: 1 1 1 1 0 0 1}
    alert_rule_test:
      - alertname: LkisNotReady
        eval_time: 5m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations:
              summary: a is running but not scoring
              dashboard: /d/lkis-service
              runbook: docs/runbook.md#lkisnotready

  - name: lag counts in seconds of work
    interval: 1m
    input_series:
      - {series: 'lkis_lag_records{job="j", instance="stuck", partition="0"}', values: 30x15}
      - {series: 'lkis_records_total{job="j", instance="stuck"}', values: 500x15}
      - {series: 'lkis_lag_records{job="j", instance="busy", partition="1"}', values: 50000x15}
      - {series: 'lkis_records_total{job="j", instance="busy"}', values: 0+3000000x15}
      - {series: 'lkis_lag_records{job="j", instance="idle", partition="2"}', values: 0x15}
      - {series: 'lkis_records_total{job="j", instance="idle"}', values: 7x15}
    alert_rule_test:
      - {alertname: LkisLagging, eval_time: 4m}
      - alertname: LkisLagging
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: j, instance: stuck, severity: warning}
            exp_annotations:
              summary: stuck is more than a minute behind, so alarms come late
              dashboard: /d/lkis-service
              runbook: docs/runbook.md#lkislagging

  - name: dead letters fire, also those before the first scrape
    interval: 1m
    input_series:
      - {series: 'lkis_dead_letters_total{instance="a"}', values: 3x14 4x20}
      - {series: 'lkis_dead_letters_total{instance="b"}', values: 0x35}
      - {series: 'process_start_time_seconds{instance="a"}', values: 0x35}
    alert_rule_test:
      - &dead-letters
        alertname: LkisDeadLetters
        eval_time: 1m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations:
              summary: a could not use some records
              dashboard: /d/lkis-service
              runbook: docs/runbook.md#lkisdeadletters
      - {alertname: LkisDeadLetters, eval_time: 13m}
      - {<<: *dead-letters, eval_time: 16m}
      - {alertname: LkisDeadLetters, eval_time: 30m}

  - name: outcomes that need a person fire, routine ones do not
    interval: 1m
    input_series:
      - {series: 'lkis_outcomes_total{instance="a", kind="model_refused"}', values: 0x34 1x40}
      - {series: 'lkis_outcomes_total{instance="a", kind="never_warm"}', values: 0x34 2x40}
      - {series: 'lkis_outcomes_total{instance="a", kind="evicted"}', values: 0+5x75}
      - {series: 'lkis_outcomes_total{instance="b", kind="input_truncated"}', values: _x34 1x40}
      - {series: 'process_start_time_seconds{instance="b"}', values: _x34 2000x40}
    alert_rule_test:
      - {alertname: LkisModelRefused, eval_time: 34m}
      - alertname: LkisModelRefused
        eval_time: 36m
        exp_alerts:
          - exp_labels: {instance: a, kind: model_refused, severity: warning}
            exp_annotations:
              summary: a refused a new model file and still runs the old model
              dashboard: /d/lkis-service
              runbook: docs/runbook.md#lkismodelrefused
      - alertname: LkisBlindSpot
        eval_time: 36m
        exp_alerts:
          - exp_labels: {instance: a, kind: never_warm, severity: warning}
            exp_annotations:
              summary: "a may miss anomalies: never_warm"
              dashboard: /d/lkis-service
              runbook: docs/runbook.md#lkisblindspot
      - {alertname: LkisBlindSpot, eval_time: 70m}
      - alertname: LkisPositionLost
        eval_time: 36m
        exp_alerts:
          - exp_labels: {instance: b, kind: input_truncated, severity: warning}
            exp_annotations:
              summary: "b did not find Kafka as it had left it: input_truncated"
              dashboard: /d/lkis-service
              runbook: docs/runbook.md#lkispositionlost
      - {alertname: LkisPositionLost, eval_time: 70m}

  - name: a learner that stops, and candidates that fail while a stream drifts
    interval: 1m
    input_series:
      - {series: 'lkis_learner_last_seen_timestamp_seconds{instance="a"}', values: 0+60x10 600x60}
      - {series: 'lkis_model_rejections{model="drifted"}', values: 3x70}
      - {series: 'lkis_model_rejections{model="good"}', values: 8x70}
      - {series: 'lkis_stream_info{stream="p", model="drifted"}', values: 1x70}
      - {series: 'lkis_stream_info{stream="q", model="good"}', values: 1x70}
      - {series: 'lkis_stream_drift{stream="p"}', values: 1x70}
      - {series: 'lkis_stream_drift{stream="q"}', values: 0x70}
      - {series: 'lkis_model_checked_timestamp_seconds{model="drifted"}', values: -1812600x70}
      - {series: 'lkis_model_checked_timestamp_seconds{model="good"}', values: -1812600x70}
      - {series: 'lkis_model_pinned{model="good"}', values: 1x70}
    alert_rule_test:
      - {alertname: LkisLearnerDown, eval_time: 40m}
      - alertname: LkisLearnerDown
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: No learner has reported for half an hour
              dashboard: /d/lkis-service
              runbook: docs/runbook.md#lkislearnerdown
      - alertname: LkisCandidatesRejected
        eval_time: 20m
        exp_alerts:
          - exp_labels: {model: drifted, severity: warning}
            exp_annotations:
              summary: drifted no longer fits, and the learner finds no better model
              dashboard: /d/lkis-service
              runbook: docs/runbook.md#lkiscandidatesrejected
      - {alertname: LkisModelStale, eval_time: 25m}
      - alertname: LkisModelStale
        eval_time: 35m
        exp_alerts:
          - exp_labels: {model: drifted, severity: warning}
            exp_annotations:
              summary: No new model has been tried for drifted in three weeks
              dashboard: /d/lkis-service
              runbook: docs/runbook.md#lkismodelstale

  - name: streams that stay unwatched for days
    interval: 4m
    input_series:
      - {series: 'lkis_streams{instance="a", state="learning"}', values: 2x1100}
      - {series: 'lkis_mute_end_timestamp_seconds{instance="a", pattern="pump-*"}', values: 9000000x1100}
    alert_rule_test:
      - {alertname: LkisStreamsUnwatched, eval_time: 47h}
      - {alertname: LkisLongMute, eval_time: 71h}
      - alertname: LkisStreamsUnwatched
        eval_time: 49h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Some streams have had no model for two days
              dashboard: /d/lkis-fleet
              runbook: docs/runbook.md#lkisstreamsunwatched
      - alertname: LkisLongMute
        eval_time: 73h
        exp_alerts:
          - exp_labels: {pattern: "pump-*", severity: warning}
            exp_annotations:
              summary: pump-* has been muted for three days
              dashboard: /d/lkis-fleet
              runbook: docs/runbook.md#lkislongmute
