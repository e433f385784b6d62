# Only the scheduler in charge reports chunkherd_cluster_ metrics. The rules take their maximum by
# job, so that an alert keeps its identity through a change of leader.
groups:
  - name: chunkherd
    rules:
      - alert: ChunkherdNoLeader
        expr: (max by (job) (chunkherd_scheduler_leader) == 0) or absent(chunkherd_scheduler_leader)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No scheduler is in charge, so lost copies are not replaced.
          action: Read the schedulers' logs, and check etcd if they use it.

      - alert: ChunkherdChunksUnavailable
        expr: max by (job) (chunkherd_cluster_unavailable_chunks) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} chunks have no replica."
          action: Run `chunkherd chunks short`, then `chunkherd explain` on one of them.

      - alert: ChunkherdChunksShort
        expr: max by (job) (chunkherd_cluster_under_replicated_chunks) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} chunks are below their minimum number of copies."
          action: Run `chunkherd status`, and `chunkherd plan` to see whether they fit.

      - alert: ChunkherdFetchesFailing
        expr: max by (job) (chunkherd_cluster_failing_chunks) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} chunks keep failing to download."
          action: Run `chunkherd chunks failing` for the reasons.

      - alert: ChunkherdWorkersAway
        expr: max by (job) (chunkherd_cluster_away_workers) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} workers are away, and their places are still being kept."
          action: Bring them back, or run `chunkherd workers forget` on those that are dead.

      - alert: ChunkherdOrphans
        expr: max by (job) (chunkherd_cluster_orphan_chunks) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Workers hold {{ $value }} chunks that the catalog lacks.
          action: Restore or import the catalog, or run `chunkherd orphans release`.

      - alert: ChunkherdFleetNearlyFull
        expr: max by (job) (chunkherd_cluster_used_bytes / chunkherd_cluster_capacity_bytes) > 0.9
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: The workers' disks are {{ $value | humanizePercentage }} full.
          action: Add workers. `chunkherd plan --add-workers N` shows the effect.

      # A handful of queries is never even, so it takes some traffic too.
      - alert: ChunkherdQueriesUneven
        expr: >-
          max by (job) (chunkherd_cluster_query_imbalance_ratio) > 1.5
          and sum by (job) (rate(chunkherd_cluster_accesses_total[10m]))
            > max by (job) (chunkherd_cluster_connected_workers)
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: One worker gets {{ $value | humanize }} times its share of queries.
          action: Run `chunkherd chunks top`, then `chunkherd explain` on the first.

      - alert: ChunkherdMovementPaused
        expr: max by (job) (chunkherd_cluster_paused) == 1
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: Optional movement has been paused for six hours.
          action: Run `chunkherd resume`.

      - alert: ChunkherdGatewayCutOff
        expr: chunkherd_gateway_connected == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The gateway {{ $labels.instance }} is routing by an old table.
          action: Read its log for why it cannot reach a scheduler.

      - alert: ChunkherdReadsFailing
        expr: >-
          sum by (job) (rate(chunkherd_gateway_reads_total{status=~"5.."}[5m]))
            / sum by (job) (rate(chunkherd_gateway_reads_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the reads through gateways fail."
          action: Run `chunkherd status`, and read the gateways' logs.
