# Run with `promtool test rules scaling_test.yml`.
rule_files: [scaling.yml]
evaluation_interval: 1m

tests:
  - name: the fleet grows at once, stays when that has worked, and shrinks late
    interval: 1m
    input_series:
      - series: chunkherd_cluster_connected_workers{job="c", instance="s1"}
        values: 10x4 15x60
      - series: chunkherd_cluster_utilization_ratio{job="c", instance="s1"}
        values: 0.88x4 0.59x19 0x40
    promql_expr_test:
      - { expr: "chunkherd:wanted_workers", eval_time: 2m, exp_samples: &fifteen [{ labels: 'chunkherd:wanted_workers{job="c"}', value: 15 }] }
      - { expr: "chunkherd:wanted_workers", eval_time: 22m, exp_samples: *fifteen }
      - { expr: "chunkherd:wanted_workers", eval_time: 30m, exp_samples: *fifteen }
      - expr: chunkherd:wanted_workers
        eval_time: 40m
        exp_samples: [{ labels: 'chunkherd:wanted_workers{job="c"}', value: 2 }]
