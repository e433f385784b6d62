# Follows deploy/prometheus/scaling.yml. An adapter must offer that rule as an external metric.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: chunkherd-worker
  namespace: chunkherd
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: StatefulSet, name: chunkherd-worker }
  # Keep this high enough for the catalog to fit.
  minReplicas: 4
  maxReplicas: 32
  metrics:
    - type: External
      external:
        metric: { name: "chunkherd:wanted_workers" }
        target: { type: AverageValue, averageValue: "1" }
  behavior:
    scaleDown:
      # One at a time, so that its copies are replaced before the next goes.
      policies: [{ type: Pods, value: 1, periodSeconds: 900 }]
