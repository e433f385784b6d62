# A worker that is leaving still serves, so its name must resolve until it has stopped.
apiVersion: v1
kind: Service
metadata:
  name: chunkherd-worker
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/component: worker }
  ports:
    - { name: http, port: 7090, targetPort: http }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: chunkherd-worker
spec:
  serviceName: chunkherd-worker
  replicas: 4
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/component: worker }
  template:
    metadata:
      labels: { app.kubernetes.io/component: worker }
    spec:
      # Longer than --leave-timeout, so that a worker is released before it is killed.
      terminationGracePeriodSeconds: 150
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/component: worker }
      containers:
        - name: worker
          image: chunkherd
          args:
            - worker
            # The pod's name and its volume stay together, so a restart downloads nothing.
            - --id=$(POD)
            - --dir=/var/lib/chunkherd/chunks
            - --listen=0.0.0.0:7090
            - --advertise=$(POD).chunkherd-worker.$(NAMESPACE).svc:7090
            - --leave-timeout=2m
            - --scheduler=chunkherd-scheduler:7070
            - --ca-cert=/etc/chunkherd/tls/ca.crt
            - --token-file=/etc/chunkherd/tokens/own
            - --tls-cert=/etc/chunkherd/tls/tls.crt
            - --tls-key=/etc/chunkherd/tls/tls.key
            - --tokens-file=/etc/chunkherd/tokens/accepted
            - --log-format=json
          env:
            - name: POD
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
          envFrom:
            - configMapRef: { name: chunkherd-source }
            # The keys of the bucket, such as AWS_ACCESS_KEY_ID.
            - secretRef: { name: chunkherd-source, optional: true }
          ports:
            - { name: http, containerPort: 7090 }
          # It lists its disk first.
          startupProbe:
            httpGet: { path: /healthz, port: http, scheme: HTTPS }
            periodSeconds: 2
            failureThreshold: 300
          readinessProbe:
            httpGet: { path: /readyz, port: http, scheme: HTTPS }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: http, scheme: HTTPS }
            timeoutSeconds: 5
          resources:
            requests: { cpu: "1", memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/chunkherd }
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
          secret: { secretName: chunkherd-worker-tokens, defaultMode: 0440 }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 100Gi }
---
# With two copies of every chunk, one worker at a time can be spared.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: chunkherd-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: chunkherd, app.kubernetes.io/component: worker }
