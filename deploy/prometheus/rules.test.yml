# promtool test rules rules.test.yml. Each alert is silent at first, and then fires. Samples are a minute apart.
rule_files: [rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="volstream"}', values: 1 1 0 1 1 0x10}
      - {series: 'up{job="other"}', values: 0x15}
    alert_rule_test:
      - {alertname: VolstreamDown, eval_time: 2m, exp_alerts: []}
      - alertname: VolstreamDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: volstream}
            exp_annotations:
              summary: Prometheus cannot scrape the daemon
              runbook: docs/runbook.md#volstreamdown
  - interval: 1m
    input_series:
      - {series: 'up{job="volstream"}', values: 1x5 stale}
    alert_rule_test:
      - {alertname: VolstreamAbsent, eval_time: 5m, exp_alerts: []}
      - alertname: VolstreamAbsent
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: volstream}
            exp_annotations:
              summary: Prometheus knows of no daemon
              runbook: docs/runbook.md#volstreamabsent
  - interval: 1m
    input_series:
      - {series: 'volstream_registry_stalled', values: 0 1 0 0 1x10}
    alert_rule_test:
      - {alertname: VolstreamRegistryLost, eval_time: 3m, exp_alerts: []}
      - alertname: VolstreamRegistryLost
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A partition waits for the schema registry
              runbook: docs/runbook.md#volstreamregistrylost
  - interval: 1m
    input_series:
      - {series: 'volstream_passed_over_total{instance="a", reason="other"}', values: 0+500x20}
      - {series: 'volstream_ticks_total{instance="a"}', values: 0x20}
      - {series: 'volstream_passed_over_total{instance="b", reason="other"}', values: 0+500x20}
      - {series: 'volstream_ticks_total{instance="b"}', values: 7x20}
    alert_rule_test:
      - {alertname: VolstreamNothingMapped, eval_time: 8m, exp_alerts: []}
      - alertname: VolstreamNothingMapped
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: other}
            exp_annotations:
              summary: Every record is passed over; feed or fields may be wrong
              runbook: docs/runbook.md#volstreamnothingmapped
  - interval: 1m
    input_series:
      - {series: 'volstream_ready', values: 0 0 0 1x5 0x10}
    alert_rule_test:
      - {alertname: VolstreamNotReady, eval_time: 2m, exp_alerts: []}
      - alertname: VolstreamNotReady
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The daemon is not ready; /readyz says why
              runbook: docs/runbook.md#volstreamnotready
  - interval: 1m
    input_series:
      - {series: 'volstream_lag_records{partition="0"}', values: 100x9 6000x10}
      - {series: 'volstream_lag_records{partition="1"}', values: 6000x20}
    alert_rule_test:
      - {alertname: VolstreamLagging, eval_time: 9m, exp_alerts: []}
      - alertname: VolstreamLagging
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: More than 10,000 input records wait to be applied
              runbook: docs/runbook.md#volstreamlagging
  - interval: 1m
    input_series:
      - {series: 'volstream_broker_up', values: 1 0 1 1 0x5}
    alert_rule_test:
      - {alertname: VolstreamBrokerLost, eval_time: 1m, exp_alerts: []}
      - alertname: VolstreamBrokerLost
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No Kafka broker answers
              runbook: docs/runbook.md#volstreambrokerlost
  - interval: 1m
    input_series:
      - {series: 'volstream_input_faults_total{kind="offsets_expired"}', values: 0x5 1x5}
      - {series: 'volstream_input_faults_total{kind="fenced"}', values: 0+1x11}
    alert_rule_test:
      - {alertname: VolstreamInputLost, eval_time: 5m, exp_alerts: []}
      - alertname: VolstreamInputLost
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, kind: offsets_expired}
            exp_annotations:
              summary: Input was deleted before it was read
              runbook: docs/runbook.md#volstreaminputlost
  - interval: 1m
    input_series:
      - {series: 'volstream_rejected_total{reason="malformed"}', values: 0x5 3x5}
      - {series: 'volstream_rejected_total{reason="duplicate"}', values: 0+50x11}
    alert_rule_test:
      - {alertname: VolstreamRejectedRecords, eval_time: 5m, exp_alerts: []}
      - alertname: VolstreamRejectedRecords
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, reason: malformed}
            exp_annotations:
              summary: Records are being rejected; the label reason says why
              runbook: docs/runbook.md#volstreamrejectedrecords
  - interval: 1m
    input_series:
      - {series: 'volstream_assets{status="stale"}', values: 0x19 2x20}
      - {series: 'volstream_assets{status="live"}', values: 50x40}
    alert_rule_test:
      - {alertname: VolstreamStaleAssets, eval_time: 30m, exp_alerts: []}
      - alertname: VolstreamStaleAssets
        eval_time: 38m
        exp_alerts:
          - exp_labels: {severity: warning, status: stale}
            exp_annotations:
              summary: Some assets are silent, or repeat one price
              runbook: docs/runbook.md#volstreamstaleassets
              assets: volstream assets --status stale
  - interval: 1m
    input_series:
      - {series: 'volstream_asset_warnings{warning="degenerate"}', values: 1x4 0x4 1x15}
    alert_rule_test:
      - {alertname: VolstreamDegenerateFilters, eval_time: 4m, exp_alerts: []}
      - alertname: VolstreamDegenerateFilters
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, warning: degenerate}
            exp_annotations:
              summary: Some returns lie beyond their filter's reach
              runbook: docs/runbook.md#volstreamdegeneratefilters
              assets: volstream assets --warning degenerate
  - interval: 1m
    input_series:
      - {series: 'volstream_asset_warnings{warning="miscalibrated"}', values: 10x39 30x40}
      - {series: 'volstream_assets{status="live"}', values: 970x80}
      - {series: 'volstream_assets{status="degraded"}', values: 30x80}
    alert_rule_test:
      - {alertname: VolstreamMiscalibratedForecasts, eval_time: 39m, exp_alerts: []}
      - alertname: VolstreamMiscalibratedForecasts
        eval_time: 75m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Over 2% of assets have returns that do not fit their forecasts
              runbook: docs/runbook.md#volstreammiscalibratedforecasts
              assets: volstream assets --warning miscalibrated
  - interval: 1m
    input_series:
      - {series: 'volstream_asset_warnings{warning="refits_failing"}', values: 0x19 1x20}
    alert_rule_test:
      - {alertname: VolstreamRefitsFailing, eval_time: 19m, exp_alerts: []}
      - alertname: VolstreamRefitsFailing
        eval_time: 38m
        exp_alerts:
          - exp_labels: {severity: warning, warning: refits_failing}
            exp_annotations:
              summary: Some assets' refits are repeatedly not adopted
              runbook: docs/runbook.md#volstreamrefitsfailing
              assets: volstream assets --warning refits_failing
  - interval: 1m
    input_series:
      - {series: 'volstream_asset_warnings{warning="split"}', values: 0x9 1x10}
      - {series: 'volstream_asset_warnings{warning="suspect"}', values: 4x20}
    alert_rule_test:
      - {alertname: VolstreamWrongFeed, eval_time: 9m, exp_alerts: []}
      - alertname: VolstreamWrongFeed
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, warning: split}
            exp_annotations:
              summary: Some assets come on several partitions, or with prices for returns
              runbook: docs/runbook.md#volstreamwrongfeed
              assets: volstream assets --warning split
  - interval: 1m
    input_series:
      - {series: 'volstream_snapshot_age_seconds{partition="0"}', values: 4x9 60+60x15}
    alert_rule_test:
      - {alertname: VolstreamOldSnapshot, eval_time: 9m, exp_alerts: []}
      - alertname: VolstreamOldSnapshot
        eval_time: 24m
        exp_alerts:
          - exp_labels: {severity: warning, partition: "0"}
            exp_annotations:
              summary: A partition's state has not been saved for five minutes
              runbook: docs/runbook.md#volstreamoldsnapshot
  - interval: 1m
    input_series:
      - {series: 'volstream_asset_warnings{warning="unfitted"}', values: 0 2000x45}
    alert_rule_test:
      - {alertname: VolstreamUnfittedAssets, eval_time: 10m, exp_alerts: []}
      - alertname: VolstreamUnfittedAssets
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, warning: unfitted}
            exp_annotations:
              summary: Some assets still run on typical parameters
              runbook: docs/runbook.md#volstreamunfittedassets
              assets: volstream assets --warning unfitted
  - interval: 1m
    input_series:
      - {series: 'volstream_refit_queue_age_seconds', values: 0+60x45}
    alert_rule_test:
      - {alertname: VolstreamRefitsBehind, eval_time: 10m, exp_alerts: []}
      - alertname: VolstreamRefitsBehind
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: An asset has waited over ten minutes for a refit
              runbook: docs/runbook.md#volstreamrefitsbehind
  - interval: 1m
    input_series:
      - {series: 'volstream_basket_traffic_light{basket="book"}', values: 1x15 2x30}
    alert_rule_test:
      - {alertname: VolstreamBasketBreaches, eval_time: 10m, exp_alerts: []}
      - alertname: VolstreamBasketBreaches
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, basket: book}
            exp_annotations:
              summary: A basket's value at risk is breached far too often
              runbook: docs/runbook.md#volstreambasketbreaches
  - interval: 1m
    input_series:
      - {series: 'volstream_input_faults_total{kind="state_lost"}', values: 0x5 1x5}
    alert_rule_test:
      - {alertname: VolstreamStateLost, eval_time: 5m, exp_alerts: []}
      - alertname: VolstreamStateLost
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, kind: state_lost}
            exp_annotations:
              summary: One of the group's own topics was deleted or truncated
              runbook: docs/runbook.md#volstreamstatelost
  - interval: 1m
    input_series:
      - {series: 'volstream_throttled_total{limit="sign_ins"}', values: 0 5x10 6+9x20}
    alert_rule_test:
      - {alertname: VolstreamClientsThrottled, eval_time: 11m, exp_alerts: []}
      - alertname: VolstreamClientsThrottled
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, limit: sign_ins}
            exp_annotations:
              summary: A client keeps failing to sign in, or opens connections too fast
              runbook: docs/runbook.md#volstreamclientsthrottled
  # These counters never rise between two scrapes: one starts at 1, and the other is 1 again after a restart.
  - interval: 1m
    input_series:
      - {series: 'volstream_input_faults_total{kind="offsets_expired"}', values: 1x30}
      - {series: 'process_start_time_seconds', values: 0x30}
    alert_rule_test:
      - {alertname: VolstreamInputLost, eval_time: 20m, exp_alerts: []}
      - alertname: VolstreamInputLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, kind: offsets_expired}
            exp_annotations:
              summary: Input was deleted before it was read
              runbook: docs/runbook.md#volstreaminputlost
  - interval: 1m
    input_series:
      - {series: 'volstream_rejected_total{reason="malformed"}', values: 1x30}
      - {series: 'process_start_time_seconds', values: 0x19 1200x10}
    alert_rule_test:
      - {alertname: VolstreamRejectedRecords, eval_time: 15m, exp_alerts: []}
      - alertname: VolstreamRejectedRecords
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, reason: malformed}
            exp_annotations:
              summary: Records are being rejected; the label reason says why
              runbook: docs/runbook.md#volstreamrejectedrecords
