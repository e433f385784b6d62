apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: chunkherd-scheduler
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: chunkherd, app.kubernetes.io/component: scheduler }
