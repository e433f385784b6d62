# One scheduler, four workers and two gateways, with TLS and tokens. See docs/deploying.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

namespace: chunkherd
labels:
  - pairs: { app.kubernetes.io/name: chunkherd }
    includeSelectors: true

resources:
  - namespace.yaml
  - scheduler.yaml
  - worker.yaml
  - gateway.yaml

images:
  - name: chunkherd
    newName: chunkherd # Yours: the registry that you pushed the image to.
    newTag: 0.1.1

configMapGenerator:
  - name: chunkherd-scheduler
    files: [chunkherd.toml]
  - name: chunkherd-source
    literals:
      - CHUNKHERD_SOURCE=s3://bucket/prefix # Yours.

# deploy/make-secrets writes these files. The names carry no hash, because the processes read the
# files again when they change, and need no restart.
secretGenerator:
  - name: chunkherd-tls
    options: { disableNameSuffixHash: true }
    type: kubernetes.io/tls
    files: [tls.crt=secrets/cert.pem, tls.key=secrets/key.pem, ca.crt=secrets/ca.pem]
  - name: chunkherd-scheduler-tokens
    options: { disableNameSuffixHash: true }
    files: [accepted=secrets/tokens, own=secrets/admin.token]
  - name: chunkherd-worker-tokens
    options: { disableNameSuffixHash: true }
    files: [accepted=secrets/reader-tokens, own=secrets/worker.token]
  - name: chunkherd-gateway-tokens
    options: { disableNameSuffixHash: true }
    files: [accepted=secrets/reader-tokens, own=secrets/router.token, secrets/s3-keys]
