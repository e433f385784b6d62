# Run with `promtool test rules alerts_test.yml`.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a quick change of leader is no alert, and a lasting lack of one is
    interval: 1m
    input_series:
      - series: chunkherd_scheduler_leader{job="c", instance="s1"}
        values: 1 1 0x20
      - series: chunkherd_scheduler_leader{job="c", instance="s2"}
        values: 0 0 0 1x5 0x15
    alert_rule_test:
      - { alertname: ChunkherdNoLeader, eval_time: 4m }
      - alertname: ChunkherdNoLeader
        eval_time: 12m
        exp_alerts:
          - exp_labels: { job: c, severity: critical }
            exp_annotations:
              summary: No scheduler is in charge, so lost copies are not replaced.
              action: Read the schedulers' logs, and check etcd if they use it.

  - name: schedulers that cannot be scraped count as no leader
    interval: 1m
    input_series:
      - series: chunkherd_scheduler_leader{job="c", instance="s1"}
        values: 1x4 stale
    alert_rule_test:
      - { alertname: ChunkherdNoLeader, eval_time: 4m }
      - alertname: ChunkherdNoLeader
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No scheduler is in charge, so lost copies are not replaced.
              action: Read the schedulers' logs, and check etcd if they use it.

  - name: unavailable chunks stay one alert through a change of leader
    interval: 1m
    input_series:
      - series: chunkherd_cluster_unavailable_chunks{job="c", instance="s1"}
        values: 7x5 stale
      - series: chunkherd_cluster_unavailable_chunks{job="c", instance="s2"}
        values: _x6 7x10
    alert_rule_test:
      - { alertname: ChunkherdChunksUnavailable, eval_time: 9m }
      - alertname: ChunkherdChunksUnavailable
        eval_time: 11m
        exp_alerts:
          - exp_labels: { job: c, severity: critical }
            exp_annotations:
              summary: 7 chunks have no replica.
              action: Run `chunkherd chunks short`, then `chunkherd explain` on one of them.

  - name: chunks may be short while their copies are made
    interval: 1m
    input_series:
      - series: chunkherd_cluster_under_replicated_chunks{job="c", instance="s1"}
        values: 5x40
    alert_rule_test:
      - { alertname: ChunkherdChunksShort, eval_time: 29m }
      - alertname: ChunkherdChunksShort
        eval_time: 31m
        exp_alerts:
          - exp_labels: { job: c, severity: warning }
            exp_annotations:
              summary: 5 chunks are below their minimum number of copies.
              action: Run `chunkherd status`, and `chunkherd plan` to see whether they fit.

  - name: fetches may fail for a while
    interval: 1m
    input_series:
      - series: chunkherd_cluster_failing_chunks{job="c", instance="s1"}
        values: 2x9 0 2x20
    alert_rule_test:
      - { alertname: ChunkherdFetchesFailing, eval_time: 20m }
      - alertname: ChunkherdFetchesFailing
        eval_time: 27m
        exp_alerts:
          - exp_labels: { job: c, severity: warning }
            exp_annotations:
              summary: 2 chunks keep failing to download.
              action: Run `chunkherd chunks failing` for the reasons.

  - name: a worker may restart
    interval: 1m
    input_series:
      - series: chunkherd_cluster_away_workers{job="c", instance="s1"}
        values: 1x4 0x4 4x20
    alert_rule_test:
      - { alertname: ChunkherdWorkersAway, eval_time: 16m }
      - alertname: ChunkherdWorkersAway
        eval_time: 26m
        exp_alerts:
          - exp_labels: { job: c, severity: warning }
            exp_annotations:
              summary: 4 workers are away, and their places are still being kept.
              action: Bring them back, or run `chunkherd workers forget` on those that are dead.

  - name: orphans are reported well inside their grace
    interval: 1m
    input_series:
      - series: chunkherd_cluster_orphan_chunks{job="c", instance="s1"}
        values: 0x4 300x20
    alert_rule_test:
      - { alertname: ChunkherdOrphans, eval_time: 12m }
      - alertname: ChunkherdOrphans
        eval_time: 16m
        exp_alerts:
          - exp_labels: { job: c, severity: warning }
            exp_annotations:
              summary: Workers hold 300 chunks that the catalog lacks.
              action: Restore or import the catalog, or run `chunkherd orphans release`.

  - name: disks are nearly full above nine tenths
    interval: 1m
    input_series:
      - series: chunkherd_cluster_used_bytes{job="c", instance="s1"}
        values: 89x39 95x40
      - series: chunkherd_cluster_capacity_bytes{job="c", instance="s1"}
        values: 100x80
    alert_rule_test:
      - { alertname: ChunkherdFleetNearlyFull, eval_time: 39m }
      - alertname: ChunkherdFleetNearlyFull
        eval_time: 71m
        exp_alerts:
          - exp_labels: { job: c, severity: warning }
            exp_annotations:
              summary: The workers' disks are 95% full.
              action: Add workers. `chunkherd plan --add-workers N` shows the effect.

  - name: uneven queries count only under traffic
    interval: 1m
    input_series:
      - series: chunkherd_cluster_query_imbalance_ratio{job="c", instance="s1"}
        values: 2x90
      - series: chunkherd_cluster_connected_workers{job="c", instance="s1"}
        values: 4x90
      - series: chunkherd_cluster_accesses_total{job="c", instance="s1"}
        values: 0+1x39 40+6000x50
    alert_rule_test:
      - { alertname: ChunkherdQueriesUneven, eval_time: 39m }
      - alertname: ChunkherdQueriesUneven
        eval_time: 80m
        exp_alerts:
          - exp_labels: { job: c, severity: warning }
            exp_annotations:
              summary: One worker gets 2 times its share of queries.
              action: Run `chunkherd chunks top`, then `chunkherd explain` on the first.

  - name: a pause may last some hours
    interval: 1m
    input_series:
      - series: chunkherd_cluster_paused{job="c", instance="s1"}
        values: 1x400
    alert_rule_test:
      - { alertname: ChunkherdMovementPaused, eval_time: 5h }
      - alertname: ChunkherdMovementPaused
        eval_time: 6h1m
        exp_alerts:
          - exp_labels: { job: c, severity: warning }
            exp_annotations:
              summary: Optional movement has been paused for six hours.
              action: Run `chunkherd resume`.

  - name: a gateway may sit out a restart of the scheduler
    interval: 1m
    input_series:
      - series: chunkherd_gateway_connected{job="c", instance="g1"}
        values: 0 0 1x4 0x10
    alert_rule_test:
      - { alertname: ChunkherdGatewayCutOff, eval_time: 6m }
      - alertname: ChunkherdGatewayCutOff
        eval_time: 13m
        exp_alerts:
          - exp_labels: { job: c, instance: g1, severity: warning }
            exp_annotations:
              summary: The gateway g1 is routing by an old table.
              action: Read its log for why it cannot reach a scheduler.

  - name: a read of a chunk that does not exist is no failure
    interval: 1m
    input_series:
      - series: chunkherd_gateway_reads_total{job="c", status="200"}
        values: 0+60x40
      - series: chunkherd_gateway_reads_total{job="c", status="404"}
        values: 0+30x40
      - series: chunkherd_gateway_reads_total{job="c", status="503"}
        values: 0x19 10+10x20
    alert_rule_test:
      - { alertname: ChunkherdReadsFailing, eval_time: 19m }
      - alertname: ChunkherdReadsFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: { job: c, severity: critical }
            exp_annotations:
              summary: 10% of the reads through gateways fail.
              action: Run `chunkherd status`, and read the gateways' logs.
