# Each alert has an entry in docs/runbook.md, and a test in rules.test.yml.
# increase() misses what a counter had at its first scrape, so alerts on rare events also count all of a young
# process's.
groups:
  - name: volstream
    rules:
      - alert: VolstreamDown
        expr: up{job="volstream"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot scrape the daemon
          runbook: docs/runbook.md#volstreamdown
      - alert: VolstreamAbsent
        expr: absent(up{job="volstream"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus knows of no daemon
          runbook: docs/runbook.md#volstreamabsent
      - alert: VolstreamNotReady
        expr: volstream_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The daemon is not ready; /readyz says why
          runbook: docs/runbook.md#volstreamnotready
      - alert: VolstreamLagging
        expr: sum without (partition) (volstream_lag_records) > 10000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: More than 10,000 input records wait to be applied
          runbook: docs/runbook.md#volstreamlagging
      - alert: VolstreamBrokerLost
        expr: volstream_broker_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No Kafka broker answers
          runbook: docs/runbook.md#volstreambrokerlost
      - alert: VolstreamRegistryLost
        expr: volstream_registry_stalled == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A partition waits for the schema registry
          runbook: docs/runbook.md#volstreamregistrylost
      - alert: VolstreamNothingMapped
        expr: volstream_passed_over_total{reason="other"} > 1000 and ignoring (reason) volstream_ticks_total == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Every record is passed over; feed or fields may be wrong
          runbook: docs/runbook.md#volstreamnothingmapped
      - alert: VolstreamInputLost
        expr: >-
          increase(volstream_input_faults_total{kind=~"offsets_expired|topic_recreated|truncated|unreadable_batch"}[15m]) > 0
          or (volstream_input_faults_total{kind=~"offsets_expired|topic_recreated|truncated|unreadable_batch"} > 0
          and on (job, instance) time() - process_start_time_seconds < 900)
        labels: {severity: critical}
        annotations:
          summary: Input was deleted before it was read
          runbook: docs/runbook.md#volstreaminputlost
      - alert: VolstreamStateLost
        expr: >-
          increase(volstream_input_faults_total{kind="state_lost"}[15m]) > 0
          or (volstream_input_faults_total{kind="state_lost"} > 0
          and on (job, instance) time() - process_start_time_seconds < 900)
        labels: {severity: critical}
        annotations:
          summary: One of the group's own topics was deleted or truncated
          runbook: docs/runbook.md#volstreamstatelost
      - alert: VolstreamRejectedRecords
        expr: >-
          increase(volstream_rejected_total{reason!="duplicate"}[10m]) > 0
          or (volstream_rejected_total{reason!="duplicate"} > 0
          and on (job, instance) time() - process_start_time_seconds < 600)
        labels: {severity: warning}
        annotations:
          summary: Records are being rejected; the label reason says why
          runbook: docs/runbook.md#volstreamrejectedrecords
      - alert: VolstreamStaleAssets
        expr: volstream_assets{status="stale"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Some assets are silent, or repeat one price
          runbook: docs/runbook.md#volstreamstaleassets
          assets: volstream assets --status stale
      - alert: VolstreamDegenerateFilters
        expr: volstream_asset_warnings{warning="degenerate"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Some returns lie beyond their filter's reach
          runbook: docs/runbook.md#volstreamdegeneratefilters
          assets: volstream assets --warning degenerate
      - alert: VolstreamMiscalibratedForecasts
        expr: >-
          volstream_asset_warnings{warning="miscalibrated"}
          > ignoring (warning) 0.02 * sum without (status) (volstream_assets)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Over 2% of assets have returns that do not fit their forecasts
          runbook: docs/runbook.md#volstreammiscalibratedforecasts
          assets: volstream assets --warning miscalibrated
      - alert: VolstreamRefitsFailing
        expr: volstream_asset_warnings{warning="refits_failing"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Some assets' refits are repeatedly not adopted
          runbook: docs/runbook.md#volstreamrefitsfailing
          assets: volstream assets --warning refits_failing
      - alert: VolstreamWrongFeed
        expr: volstream_asset_warnings{warning=~"split|prices"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Some assets come on several partitions, or with prices for returns
          runbook: docs/runbook.md#volstreamwrongfeed
          assets: volstream assets --warning {{ $labels.warning }}
      - alert: VolstreamOldSnapshot
        expr: volstream_snapshot_age_seconds > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A partition's state has not been saved for five minutes
          runbook: docs/runbook.md#volstreamoldsnapshot
      - alert: VolstreamClientsThrottled
        expr: rate(volstream_throttled_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A client keeps failing to sign in, or opens connections too fast
          runbook: docs/runbook.md#volstreamclientsthrottled
      - alert: VolstreamUnfittedAssets
        expr: volstream_asset_warnings{warning="unfitted"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Some assets still run on typical parameters
          runbook: docs/runbook.md#volstreamunfittedassets
          assets: volstream assets --warning unfitted
      - alert: VolstreamRefitsBehind
        expr: volstream_refit_queue_age_seconds > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An asset has waited over ten minutes for a refit
          runbook: docs/runbook.md#volstreamrefitsbehind
      - alert: VolstreamBasketBreaches
        expr: max by (basket) (volstream_basket_traffic_light) == 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A basket's value at risk is breached far too often
          runbook: docs/runbook.md#volstreambasketbreaches
