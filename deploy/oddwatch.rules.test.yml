# promtool test rules oddwatch.rules.test.yml
rule_files: [oddwatch.rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="oddwatch"}', values: 1 1 0x30}
      - {series: 'oddwatch_stream_stalled{stream="cluster"}', values: 0 0 1x30}
      - {series: 'oddwatch_loop_age_seconds{stream="cluster"}', values: 1 1 1+60x30}
      - {series: 'oddwatch_scorers_failing{stream="cluster"}', values: 0 0 1x30}
      - {series: 'oddwatch_component_dropped_total{stream="cluster",reason="overload"}', values: 0 0 1+5x30}
      - {series: 'oddwatch_outbox_oldest_notice_age_seconds{notifier="mail"}', values: 0 0 0+60x30}
      - {series: 'oddwatch_outbox_oldest_notice_age_seconds{notifier="busy"}', values: 2x32}
      - {series: 'oddwatch_notifier_up{notifier="mail"}', values: 1 1 0x30}
      - {series: 'oddwatch_notifier_up{notifier="busy"}', values: 1x22 0 0 0 1x7}
      - {series: 'oddwatch_store_writable', values: 1 1 0x30}
      - {series: 'oddwatch_config_last_reload_successful', values: 1 1 0x30}
    alert_rule_test:
      - {eval_time: 1m, alertname: OddwatchDown}
      - eval_time: 25m
        alertname: OddwatchDown
        exp_alerts:
          - exp_labels: {job: oddwatch, severity: critical}
            exp_annotations: {summary: "Oddwatch cannot be scraped, so no node is being watched."}
      - {eval_time: 1m, alertname: OddwatchStalled}
      - eval_time: 25m
        alertname: OddwatchStalled
        exp_alerts:
          - exp_labels: {stream: cluster, severity: critical}
            exp_annotations: {summary: "The stream cluster has stopped delivering."}
      - {eval_time: 1m, alertname: OddwatchScoringHung}
      - eval_time: 25m
        alertname: OddwatchScoringHung
        exp_alerts:
          - exp_labels: {stream: cluster, severity: critical}
            exp_annotations: {summary: "The scoring of cluster makes no progress."}
      - {eval_time: 1m, alertname: OddwatchScorerFailing}
      - eval_time: 25m
        alertname: OddwatchScorerFailing
        exp_alerts:
          - exp_labels: {stream: cluster, severity: warning}
            exp_annotations: {summary: "A scorer of cluster keeps failing, and its alerts are frozen."}
      - {eval_time: 1m, alertname: OddwatchOverloaded}
      - eval_time: 25m
        alertname: OddwatchOverloaded
        exp_alerts:
          - exp_labels: {stream: cluster, reason: overload, severity: warning}
            exp_annotations: {summary: "The stream cluster gets more than it can score."}
      - {eval_time: 1m, alertname: OddwatchNotifierDown}
      - eval_time: 25m
        alertname: OddwatchNotifierDown
        exp_alerts:
          - exp_labels: {notifier: mail, severity: critical}
            exp_annotations: {summary: "The notifier mail takes no notices; /api/v1/status says why."}
      - {eval_time: 1m, alertname: OddwatchNoticesStuck}
      - eval_time: 25m
        alertname: OddwatchNoticesStuck
        exp_alerts:
          - exp_labels: {notifier: mail, severity: warning}
            exp_annotations: {summary: "The notifier mail cannot deliver."}
      - {eval_time: 1m, alertname: OddwatchStoreUnwritable}
      - eval_time: 25m
        alertname: OddwatchStoreUnwritable
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Oddwatch cannot write its store; is the disk full?"}
      - {eval_time: 1m, alertname: OddwatchReloadFailed}
      - eval_time: 25m
        alertname: OddwatchReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Oddwatch refused its new config, and runs on the old one."}
