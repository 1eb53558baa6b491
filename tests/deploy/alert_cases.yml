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
