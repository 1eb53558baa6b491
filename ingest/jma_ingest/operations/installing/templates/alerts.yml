# Prometheus rules for a scrape job called jma-ingest. docs/monitoring.md says what to do about each.
groups:
  - name: jma-ingest
    rules:
      - alert: JmaIngestDown
        expr: up{job="jma-ingest"} == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "jma-ingest does not answer"}
      - alert: JmaIngestBlocked
        expr: jma_ingest_healthy == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "jma-ingest cannot write, or cannot read an inbox; /healthz says why"}
      - alert: JmaStoreLate
        expr: jma_ingest_store_late == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.store }} is overdue"}
      - alert: JmaStoreUnreadable
        expr: jma_ingest_store_error == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.store }} is damaged, or from a newer release"}
      - alert: JmaFilesUnsettled
        expr: jma_ingest_unsettled_files{state=~"failed|held"} > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} {{ $labels.state }} files; see jma-ingest status"}
      - alert: JmaRunIncomplete
        expr: jma_ingest_store_incomplete == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "a run in {{ $labels.store }} has less than usual; see jma-ingest status"}
      - alert: JmaRecentGap
        expr: jma_ingest_store_recent_missing_slots > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.store }} lacks {{ $value }} of its recent frames or runs"}
      - alert: JmaProductNeverArrived
        expr: jma_ingest_store_never_arrived == 1 and jma_ingest_store_scheduled == 1
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.store }} is selected, but nothing has arrived"}
      - alert: JmaDiskLow
        expr: jma_ingest_disk_low == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "the disk of the {{ $labels.disk }} is low on space or inodes"}
      - alert: JmaMembersMissing
        expr: jma_ingest_store_missing_members > min_over_time(jma_ingest_store_missing_members[7d])
        for: 1h
        labels: {severity: info}
        annotations: {summary: "the newest run in {{ $labels.store }} has fewer members than usual"}
