# How many workers would keep the fleet at a utilization of 0.6. An autoscaler can follow it.
groups:
  - name: chunkherd-scaling
    rules:
      # The busiest of the last ten minutes counts, since each change of the fleet moves data.
      - record: chunkherd:wanted_workers
        expr: >-
          clamp_min(ceil(max_over_time(
            max by (job) (chunkherd_cluster_connected_workers * chunkherd_cluster_utilization_ratio)[10m:1m]
          ) / 0.6), 2)
