apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: chunkherd-scheduler
spec:
  replicas: 3
  # The state is in etcd.
  volumeClaimTemplates: null
  template:
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/component: scheduler }
      containers:
        - name: scheduler
          env:
            - name: CHUNKHERD_ETCD__ENDPOINTS
              value: http://etcd-0.etcd:2379,http://etcd-1.etcd:2379,http://etcd-2.etcd:2379 # Yours.
            # The history is one for all of etcd's users, so compacting it is left to etcd itself.
            - name: CHUNKHERD_ETCD__COMPACT_HISTORY
              value: "false"
            - name: POD
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            - name: CHUNKHERD_ADVERTISE
              value: $(POD).chunkherd-peers.$(NAMESPACE).svc:7070
            - name: CHUNKHERD_TLS__PEER_CA
              value: /etc/chunkherd/tls/ca.crt
            - name: CHUNKHERD_AUTH__PEER_TOKEN_FILE
              value: /etc/chunkherd/tokens/own
          volumeMounts:
            - { mountPath: /var/lib/chunkherd, $patch: delete }
