# The base with three schedulers, on an etcd that you already run. See docs/deploying.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

namespace: chunkherd
resources:
  - ../base
  - budget.yaml
patches:
  - path: scheduler.yaml
