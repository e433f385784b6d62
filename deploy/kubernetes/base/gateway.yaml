apiVersion: v1
kind: Service
metadata:
  name: chunkherd-gateway
spec:
  selector: { app.kubernetes.io/component: gateway }
  ports:
    - { name: http, port: 7080, targetPort: http }
    - { name: s3, port: 7083, targetPort: s3 }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: chunkherd-gateway
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/component: gateway }
  template:
    metadata:
      labels: { app.kubernetes.io/component: gateway }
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
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/component: gateway }
      containers:
        - name: gateway
          image: chunkherd
          args:
            - gateway
            - --listen=0.0.0.0:7080
            - --s3-listen=0.0.0.0:7083
            - --s3-keys-file=/etc/chunkherd/tokens/s3-keys
            - --scheduler=chunkherd-scheduler:7070
            - --ca-cert=/etc/chunkherd/tls/ca.crt
            - --token-file=/etc/chunkherd/tokens/own
            - --tls-cert=/etc/chunkherd/tls/tls.crt
            - --tls-key=/etc/chunkherd/tls/tls.key
            - --tokens-file=/etc/chunkherd/tokens/accepted
            - --log-format=json
          envFrom:
            - configMapRef: { name: chunkherd-source }
            # The keys of the bucket, such as AWS_ACCESS_KEY_ID.
            - secretRef: { name: chunkherd-source, optional: true }
          ports:
            - { name: http, containerPort: 7080 }
            - { name: s3, containerPort: 7083 }
          readinessProbe:
            httpGet: { path: /readyz, port: http, scheme: HTTPS }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: http, scheme: HTTPS }
            timeoutSeconds: 5
          # Time for the service to stop sending it new connections.
          lifecycle:
            preStop:
              sleep: { seconds: 5 }
          resources:
            requests: { cpu: "1", memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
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
          secret: { secretName: chunkherd-gateway-tokens, defaultMode: 0440 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: chunkherd-gateway
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: chunkherd, app.kubernetes.io/component: gateway }
