apiVersion: v1
kind: Service
metadata:
  name: chunkherd-scheduler
spec:
  selector: { app.kubernetes.io/component: scheduler }
  ports:
    - { name: grpc, port: 7070, targetPort: grpc }
    - { name: http, port: 7071, targetPort: http }
---
# Gives each scheduler a name of its own, by which the others reach it before it is ready.
apiVersion: v1
kind: Service
metadata:
  name: chunkherd-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/component: scheduler }
  ports:
    - { name: grpc, port: 7070, targetPort: grpc }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: chunkherd-scheduler
spec:
  serviceName: chunkherd-peers
  replicas: 1
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/component: scheduler }
  template:
    metadata:
      labels: { app.kubernetes.io/component: scheduler }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: scheduler
          image: chunkherd
          args: [serve, --config=/etc/chunkherd/settings/chunkherd.toml, --log-format=json]
          ports:
            - { name: grpc, containerPort: 7070 }
            - { name: http, containerPort: 7071 }
          # It reads the whole catalog first.
          startupProbe:
            httpGet: { path: /healthz, port: http, scheme: HTTPS }
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: { path: /readyz, port: http, scheme: HTTPS }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: http, scheme: HTTPS }
            timeoutSeconds: 5
          resources:
            requests: { cpu: "1", memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/chunkherd }
            - { name: settings, mountPath: /etc/chunkherd/settings, readOnly: true }
            - { name: tls, mountPath: /etc/chunkherd/tls, readOnly: true }
            - { name: tokens, mountPath: /etc/chunkherd/tokens, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        # For the import of a manifest.
        - name: tmp
          emptyDir: {}
        - name: tls
          secret: { secretName: chunkherd-tls, defaultMode: 0440 }
        - name: tokens
          secret: { secretName: chunkherd-scheduler-tokens, defaultMode: 0440 }
        - name: settings
          configMap: { name: chunkherd-scheduler }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
