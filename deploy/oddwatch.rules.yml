# Who watches the watcher. Alerts about nodes go from Oddwatch straight to Alertmanager.
groups:
  - name: oddwatch
    rules:
      - alert: OddwatchDown
        expr: up{job="oddwatch"} == 0 or absent(up{job="oddwatch"})
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Oddwatch cannot be scraped, so no node is being watched."}
      - alert: OddwatchStalled
        expr: oddwatch_stream_stalled == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The stream {{ $labels.stream }} has stopped delivering."}
      - alert: OddwatchScoringHung
        expr: oddwatch_loop_age_seconds > 120
        labels: {severity: critical}
        annotations: {summary: "The scoring of {{ $labels.stream }} makes no progress."}
      - alert: OddwatchScorerFailing
        expr: oddwatch_scorers_failing > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "A scorer of {{ $labels.stream }} keeps failing, and its alerts are frozen."}
      - alert: OddwatchOverloaded
        expr: increase(oddwatch_component_dropped_total{reason="overload"}[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The stream {{ $labels.stream }} gets more than it can score."}
      - alert: OddwatchShardAway
        expr: oddwatch_shard_up == 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The daemon scores shard {{ $labels.shard }} of {{ $labels.stream }} itself, since Ray does not."}
      - alert: OddwatchNotifierDown
        expr: oddwatch_notifier_up == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The notifier {{ $labels.notifier }} takes no notices; /api/v1/status says why."}
      - alert: OddwatchNoticesStuck
        expr: oddwatch_outbox_oldest_notice_age_seconds > 600
        labels: {severity: warning}
        annotations: {summary: "The notifier {{ $labels.notifier }} cannot deliver."}
      - alert: OddwatchStoreUnwritable
        expr: oddwatch_store_writable == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Oddwatch cannot write its store; is the disk full?"}
      - alert: OddwatchReloadFailed
        expr: oddwatch_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Oddwatch refused its new config, and runs on the old one."}
