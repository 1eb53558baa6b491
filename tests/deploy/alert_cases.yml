rule_files: [../../ingest/jma_ingest/operations/installing/templates/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'jma_ingest_store_late{store="radar_1km"}', values: "0x10 1x100"}
      - {series: 'jma_ingest_store_missing_members{store="eps1_members"}', values: "26x110"}
      - {series: 'jma_ingest_store_missing_members{store="epsg_global"}', values: "0x10 2x100"}
    alert_rule_test:
      - {eval_time: 12m, alertname: JmaStoreLate, exp_alerts: []}
      - eval_time: 20m
        alertname: JmaStoreLate
        exp_alerts:
          - exp_labels: {severity: critical, store: radar_1km}
            exp_annotations: {summary: radar_1km is overdue}
      - eval_time: 90m
        alertname: JmaMembersMissing
        exp_alerts:
          - exp_labels: {severity: info, store: epsg_global}
            exp_annotations: {summary: the newest run in epsg_global has fewer members than usual}

  # radar_1km lacks an hour of frames, which stop being recent a day later. The gap of radar_250m is old,
  # and that of radar_vil is filled from a backlog within ten minutes.
  - interval: 1m
    input_series:
      - series: 'jma_ingest_store_recent_missing_slots{store="radar_1km"}'
        values: "0x59 6x1379 5x9 4x9 3x9 2x9 1x9 0x60"
      - {series: 'jma_ingest_store_missing_slots{store="radar_1km"}', values: "0x59 6x1490"}
      - {series: 'jma_ingest_store_recent_missing_slots{store="radar_250m"}', values: "0x1550"}
      - {series: 'jma_ingest_store_missing_slots{store="radar_250m"}', values: "5000x1550"}
      - {series: 'jma_ingest_store_recent_missing_slots{store="radar_vil"}', values: "0x59 6x9 0x1480"}
    alert_rule_test:
      - {eval_time: 65m, alertname: JmaRecentGap, exp_alerts: []}
      - eval_time: 80m
        alertname: JmaRecentGap
        exp_alerts:
          - exp_labels: {severity: warning, store: radar_1km}
            exp_annotations: {summary: radar_1km lacks 6 of its recent frames or runs}
      - {eval_time: 25h, alertname: JmaRecentGap, exp_alerts: []}

  # msm_surface arrives after two hours. The typhoon ensemble has no schedule.
  - interval: 1m
    input_series:
      - {series: 'jma_ingest_store_never_arrived{store="msm_surface"}', values: "1x119 0x60"}
      - {series: 'jma_ingest_store_scheduled{store="msm_surface"}', values: "1x180"}
      - {series: 'jma_ingest_store_never_arrived{store="epst_surface"}', values: "1x180"}
      - {series: 'jma_ingest_store_scheduled{store="epst_surface"}', values: "0x180"}
    alert_rule_test:
      - {eval_time: 30m, alertname: JmaProductNeverArrived, exp_alerts: []}
      - eval_time: 90m
        alertname: JmaProductNeverArrived
        exp_alerts:
          - exp_labels: {severity: warning, store: msm_surface}
            exp_annotations: {summary: "msm_surface is selected, but nothing has arrived"}
      - {eval_time: 130m, alertname: JmaProductNeverArrived, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jma_ingest_disk_low{disk="stores"}', values: "0x9 1x29 0x20"}
      - {series: 'jma_ingest_disk_low{disk="ledger"}', values: "0x60"}
    alert_rule_test:
      - eval_time: 30m
        alertname: JmaDiskLow
        exp_alerts:
          - exp_labels: {severity: warning, disk: stores}
            exp_annotations: {summary: the disk of the stores is low on space or inodes}
      - {eval_time: 50m, alertname: JmaDiskLow, exp_alerts: []}
