# Alert rules for Prometheus: list this file under rule_files. Scrape all the nodes and sequencers of a cluster as one
# job. These rules do not notice a process that cannot be scraped, so alert on `up` for that job too.
groups:
  - name: ordino
    rules:
      - alert: OrdinoHasNoLeader
        expr: max by (job) (ordino_sequencer_leading) == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "No sequencer leads, so nothing can commit. Check that the sequencers can write to the store."

      - alert: OrdinoHasNoStandby
        expr: count by (job) (ordino_sequencer_leading) < 2
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Only one sequencer is running. Commits stop if it dies."

      - alert: OrdinoNodeIsNotReady
        expr: ordino_ready == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot commit. Its log says why."

      - alert: OrdinoLeaderKeepsChanging
        expr: sum by (job) (increase(ordino_sequencer_takeovers_total[10m])) > 3
        for: 0m
        labels:
          severity: warning
        annotations:
          summary: "The lead keeps changing hands. Look for a slow store or a starved sequencer, or raise the lease."

      - alert: OrdinoStoreCallsFail
        expr: rate(ordino_repository_errors_total[2m]) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Calls of the store keep failing on {{ $labels.instance }}. Run ordino doctor."

      - alert: OrdinoCommitsFail
        expr: rate(ordino_commit_failures_total{reason=~"overloaded|unavailable|unknown"}[2m]) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Commits on {{ $labels.instance }} keep failing as {{ $labels.reason }}."

      - alert: OrdinoCommitsAreSlow
        expr: histogram_quantile(0.99, sum by (job, le) (rate(ordino_step_seconds_bucket{step="commit"}[5m]))) > 0.5
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "More than 1% of commits take over half a second."

      - alert: OrdinoTransactionsConflictOften
        expr: sum by (job) (rate(ordino_conflicts_total[5m])) > 1 + sum by (job) (rate(ordino_commits_total[5m]))
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "There are more conflicts than commits. ordino status lists the contended keys."

      - alert: OrdinoIndexerIsBehind
        expr: ordino_index_backlog_bytes > 16 * 1024 * 1024
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The indexer is half-way to the backlog at which commits wait. The store is too slow for this load."

      - alert: OrdinoExpiryIsLate
        expr: ordino_expiry_delay_seconds > 60
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Keys and leases expire over a minute late."

      - alert: OrdinoNodeRejoined
        expr: increase(ordino_rejoins_total[10m]) > 0
        for: 0m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has dropped its cache. Its log says whether the store has lost commits."

      - alert: OrdinoTaskPanicked
        expr: increase(ordino_task_panics_total[1h]) > 0
        for: 0m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.task }} task of {{ $labels.instance }} has panicked. Please report the bug."
