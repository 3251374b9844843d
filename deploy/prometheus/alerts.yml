# Each alert has an entry in docs/runbook.md. Test changes with: promtool test rules alerts.test.yml
# A window of two minutes carries an alert over a missed scrape, a restart or a rebalance, so that it pages once.
groups:
  # These drop the instance label, so a stream that moves to another replica does not page twice.
  - name: lkis-streams
    rules:
      - alert: LkisAnomaly
        # The timestamp catches an incident that opened and resolved between two scrapes.
        expr: |
          max by (job, stream) (
            (
              max_over_time(lkis_stream_alarm[2m]) == 1
              or time() - lkis_stream_last_alarm_timestamp_seconds < 120
            )
            unless last_over_time(lkis_stream_backlog[2m]) == 1
          )
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} is behaving abnormally"
          description: >-
            {{ with printf "max by (channel, kind) (lkis_channel_blame_ratio{job=%[1]q,stream=%[2]q} * ignoring (kind) group_right () lkis_channel_blame_info or ignoring (kind) lkis_channel_blame_ratio{job=%[1]q,stream=%[2]q}) > 0.1" $labels.job $labels.stream | query -}}
            Look at{{ range sortByLabel "channel" . }} {{ .Labels.channel }} ({{ with .Labels.kind }}{{ . }}, {{ end }}{{ .Value | humanizePercentage }}){{ end }}.
            {{- else }}The alarm topic names the channels responsible.{{ end }}
          dashboard: "/d/lkis-stream?var-stream={{ $labels.stream | urlquery }}"
          runbook: docs/runbook.md#lkisanomaly

      - alert: LkisStreamSilent
        expr: max by (job, stream) (max_over_time(lkis_stream_silent[2m])) == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} has stopped sending"
          dashboard: "/d/lkis-stream?var-stream={{ $labels.stream | urlquery }}"
          runbook: docs/runbook.md#lkisstreamsilent

      - alert: LkisModelDrift
        expr: max by (job, stream) (last_over_time(lkis_stream_drift[2m])) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The model no longer fits {{ $labels.stream }}: retrain it"
          dashboard: "/d/lkis-stream?var-stream={{ $labels.stream | urlquery }}"
          runbook: docs/runbook.md#lkismodeldrift

      - alert: LkisIncidentsNotShown
        expr: |
          max_over_time(sum by (job) (
            sum by (job, instance) (lkis_streams{state=~"alarm|silent"})
            - (
              sum by (job, instance) (clamp_max(lkis_stream_alarm + lkis_stream_silent, 1))
              or 0 * sum by (job, instance) (lkis_streams_hidden)
            )
            unless on (job, instance) lkis_backlog_incidents > 0
          )[2m:15s]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} more streams have incidents than metrics.max_streams lets through"
          dashboard: /d/lkis-fleet
          runbook: docs/runbook.md#lkisincidentsnotshown

  - name: lkis-service
    rules:
      - alert: LkisDaemonDown
        expr: up{job=~".*lkis-stream"} == 0 or absent(up{job=~".*lkis-stream"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ or $labels.instance \"Every lkis-stream daemon\" }} is down"
          dashboard: /d/lkis-service
          runbook: docs/runbook.md#lkisdaemondown

      - alert: LkisNotReady
        # The window bridges the scrapes that fail while a daemon exits and is restarted.
        expr: max_over_time(lkis_ready[2m]) == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is running but not scoring"
          dashboard: /d/lkis-service
          runbook: docs/runbook.md#lkisnotready

      - alert: LkisLagging
        # In seconds of work, so that one threshold suits slow and fast topics. No progress divides to infinity.
        expr: |
          sum by (job, instance) (last_over_time(lkis_lag_records[2m]))
          / sum by (job, instance) (rate(lkis_records_total[5m])) > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is more than a minute behind, so alarms come late"
          dashboard: /d/lkis-service
          runbook: docs/runbook.md#lkislagging

      # The second half of the next four catches what happened before a new daemon's first scrape.
      - alert: LkisDeadLetters
        expr: |
          increase(lkis_dead_letters_total[10m]) > 0
          or last_over_time(lkis_dead_letters_total[2m]) > 0
          and on (job, instance) time() - last_over_time(process_start_time_seconds[2m]) < 600
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not use some records"
          dashboard: /d/lkis-service
          runbook: docs/runbook.md#lkisdeadletters

      - alert: LkisModelRefused
        expr: |
          increase(lkis_outcomes_total{kind="model_refused"}[30m]) > 0
          or last_over_time(lkis_outcomes_total{kind="model_refused"}[2m]) > 0
          and on (job, instance) time() - last_over_time(process_start_time_seconds[2m]) < 1800
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a new model file and still runs the old model"
          dashboard: /d/lkis-service
          runbook: docs/runbook.md#lkismodelrefused

      - alert: LkisBlindSpot
        expr: |
          increase(lkis_outcomes_total{kind=~"offset_expired|never_warm|off_rate|stream_split|all_skipped|shared_channel|late_values"}[30m]) > 0
          or last_over_time(lkis_outcomes_total{kind=~"offset_expired|never_warm|off_rate|stream_split|all_skipped|shared_channel|late_values"}[2m]) > 0
          and on (job, instance) time() - last_over_time(process_start_time_seconds[2m]) < 1800
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} may miss anomalies: {{ $labels.kind }}"
          dashboard: /d/lkis-service
          runbook: docs/runbook.md#lkisblindspot

      - alert: LkisPositionLost
        expr: |
          increase(lkis_outcomes_total{kind=~"offset_lost|offset_moved|input_truncated|state_missing|state_unreadable"}[30m]) > 0
          or last_over_time(lkis_outcomes_total{kind=~"offset_lost|offset_moved|input_truncated|state_missing|state_unreadable"}[2m]) > 0
          and on (job, instance) time() - last_over_time(process_start_time_seconds[2m]) < 1800
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} did not find Kafka as it had left it: {{ $labels.kind }}"
          dashboard: /d/lkis-service
          runbook: docs/runbook.md#lkispositionlost

  # Every daemon reports the same from the models and control topics, so these drop the instance label too.
  - name: lkis-learning
    rules:
      - alert: LkisLearnerDown
        expr: time() - max by (job) (last_over_time(lkis_learner_last_seen_timestamp_seconds[2m])) > 1800
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No learner has reported for half an hour
          dashboard: /d/lkis-service
          runbook: docs/runbook.md#lkislearnerdown

      - alert: LkisStreamsUnwatched
        expr: max by (job) (max_over_time(lkis_streams{state="learning"}[5m])) > 0
        for: 2d
        labels: {severity: warning}
        annotations:
          summary: Some streams have had no model for two days
          dashboard: /d/lkis-fleet
          runbook: docs/runbook.md#lkisstreamsunwatched

      - alert: LkisModelStale
        expr: |
          time() - max by (job, model) (last_over_time(lkis_model_checked_timestamp_seconds[2m])) > 21 * 86400
          unless max by (job, model) (last_over_time(lkis_model_pinned[2m])) == 1
        labels: {severity: warning}
        annotations:
          summary: "No new model has been tried for {{ $labels.model }} in three weeks"
          dashboard: /d/lkis-service
          runbook: docs/runbook.md#lkismodelstale

      - alert: LkisCandidatesRejected
        expr: |
          max by (job, model) (last_over_time(lkis_model_rejections[2m])) >= 3
          and max by (job, model) (
            last_over_time(lkis_stream_info[2m]) and on (job, stream) last_over_time(lkis_stream_drift[2m]) == 1
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} no longer fits, and the learner finds no better model"
          dashboard: /d/lkis-service
          runbook: docs/runbook.md#lkiscandidatesrejected

      - alert: LkisLongMute
        expr: max by (job, pattern) (last_over_time(lkis_mute_end_timestamp_seconds[5m]))
        for: 3d
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pattern }} has been muted for three days"
          dashboard: /d/lkis-fleet
          runbook: docs/runbook.md#lkislongmute
