# Three schedulers on three members of etcd, three workers and two gateways, with TLS and tokens.
# Any one container can stop without a read failing. docs/deploying.md says how to make the secrets.
#
#     DATA=$PWD/data docker compose -f deploy/compose/ha.yaml up

x-etcd: &etcd
  image: ${ETCD_IMAGE:-gcr.io/etcd-development/etcd:v3.5.21}
  restart: unless-stopped
  # It has no authentication, so only the schedulers can reach it.
  networks: [store]
  environment:
    ETCD_DATA_DIR: /var/lib/etcd/data
    ETCD_LISTEN_CLIENT_URLS: http://0.0.0.0:2379
    ETCD_LISTEN_PEER_URLS: http://0.0.0.0:2380
    ETCD_INITIAL_CLUSTER: etcd-1=http://etcd-1:2380,etcd-2=http://etcd-2:2380,etcd-3=http://etcd-3:2380

x-chunkherd: &chunkherd
  image: ${CHUNKHERD_IMAGE:-chunkherd}
  restart: unless-stopped
  read_only: true
  # For the import of a manifest.
  tmpfs: [/tmp]
  cap_drop: [ALL]

x-environment: &environment
  CHUNKHERD_SCHEDULER: scheduler-1:7070,scheduler-2:7070,scheduler-3:7070
  CHUNKHERD_CA_CERT: /run/secrets/ca
  CHUNKHERD_TLS__CERT: /run/secrets/cert
  CHUNKHERD_TLS__KEY: /run/secrets/key

x-data: &data ${DATA:?set DATA to the absolute path of the directory to serve}:/data:ro

x-scheduler: &scheduler
  <<: *chunkherd
  depends_on: [etcd-1, etcd-2, etcd-3]
  networks: [default, store]
  volumes: [*data]
  secrets: [ca, cert, key, tokens, admin-token]
  environment:
    <<: *environment
    CHUNKHERD_LISTEN: 0.0.0.0:7070
    CHUNKHERD_HTTP_LISTEN: 0.0.0.0:7071
    CHUNKHERD_ETCD__ENDPOINTS: etcd-1:2379,etcd-2:2379,etcd-3:2379
    CHUNKHERD_TLS__PEER_CA: /run/secrets/ca
    CHUNKHERD_AUTH__TOKENS_FILE: /run/secrets/tokens
    CHUNKHERD_AUTH__PEER_TOKEN_FILE: /run/secrets/admin-token
    CHUNKHERD_DISCOVERY__SOURCE: /data
    CHUNKHERD_DISCOVERY__INTERVAL: 5s
    CHUNKHERD_DELIVERY__DROP_DELAY: 5s
    # For commands that you run in the container.
    CHUNKHERD_TOKEN_FILE: /run/secrets/admin-token

x-worker: &worker
  <<: *chunkherd
  depends_on: [scheduler-1, scheduler-2, scheduler-3]
  # Longer than --leave-timeout, so that a worker is released before it is killed.
  stop_grace_period: 150s
  secrets: [ca, cert, key, reader-tokens, worker-token]
  environment:
    <<: *environment
    CHUNKHERD_SOURCE: /data
    CHUNKHERD_TOKEN_FILE: /run/secrets/worker-token
    CHUNKHERD_AUTH__TOKENS_FILE: /run/secrets/reader-tokens

x-gateway: &gateway
  <<: *chunkherd
  depends_on: [scheduler-1, scheduler-2, scheduler-3]
  command: >
    gateway --listen 0.0.0.0:7080 --source /data
    --s3-listen 0.0.0.0:7083 --s3-keys-file /run/secrets/s3-keys
  volumes: [*data]
  stop_grace_period: 30s
  secrets: [ca, cert, key, reader-tokens, router-token, s3-keys]
  environment:
    <<: *environment
    CHUNKHERD_TOKEN_FILE: /run/secrets/router-token
    CHUNKHERD_AUTH__TOKENS_FILE: /run/secrets/reader-tokens

services:
  etcd-1:
    <<: *etcd
    command: >
      etcd --name etcd-1 --advertise-client-urls http://etcd-1:2379
      --initial-advertise-peer-urls http://etcd-1:2380
    volumes: ["etcd-1:/var/lib/etcd"]
  etcd-2:
    <<: *etcd
    command: >
      etcd --name etcd-2 --advertise-client-urls http://etcd-2:2379
      --initial-advertise-peer-urls http://etcd-2:2380
    volumes: ["etcd-2:/var/lib/etcd"]
  etcd-3:
    <<: *etcd
    command: >
      etcd --name etcd-3 --advertise-client-urls http://etcd-3:2379
      --initial-advertise-peer-urls http://etcd-3:2380
    volumes: ["etcd-3:/var/lib/etcd"]

  scheduler-1:
    <<: *scheduler
    build: ../..
    command: serve --set advertise=scheduler-1:7070
    ports: ["127.0.0.1:${STATUS_1_PORT:-7071}:7071"]
  scheduler-2:
    <<: *scheduler
    command: serve --set advertise=scheduler-2:7070
    ports: ["127.0.0.1:${STATUS_2_PORT:-7072}:7071"]
  scheduler-3:
    <<: *scheduler
    command: serve --set advertise=scheduler-3:7070
    ports: ["127.0.0.1:${STATUS_3_PORT:-7073}:7071"]

  worker-1:
    <<: *worker
    command: worker --id worker-1 --advertise worker-1:7090 --listen 0.0.0.0:7090 --dir chunks
    volumes: [*data, "worker-1:/var/lib/chunkherd"]
  worker-2:
    <<: *worker
    command: worker --id worker-2 --advertise worker-2:7090 --listen 0.0.0.0:7090 --dir chunks
    volumes: [*data, "worker-2:/var/lib/chunkherd"]
  worker-3:
    <<: *worker
    command: worker --id worker-3 --advertise worker-3:7090 --listen 0.0.0.0:7090 --dir chunks
    volumes: [*data, "worker-3:/var/lib/chunkherd"]

  gateway-1:
    <<: *gateway
    ports: ["127.0.0.1:${GATEWAY_1_PORT:-7081}:7080", "127.0.0.1:${S3_1_PORT:-7083}:7083"]
  gateway-2:
    <<: *gateway
    ports: ["127.0.0.1:${GATEWAY_2_PORT:-7082}:7080", "127.0.0.1:${S3_2_PORT:-7084}:7083"]

networks:
  store:
    internal: true

volumes:
  etcd-1:
  etcd-2:
  etcd-3:
  worker-1:
  worker-2:
  worker-3:

secrets:
  ca: { file: "${SECRETS:-./secrets}/ca.pem" }
  cert: { file: "${SECRETS:-./secrets}/cert.pem" }
  key: { file: "${SECRETS:-./secrets}/key.pem" }
  tokens: { file: "${SECRETS:-./secrets}/tokens" }
  reader-tokens: { file: "${SECRETS:-./secrets}/reader-tokens" }
  admin-token: { file: "${SECRETS:-./secrets}/admin.token" }
  worker-token: { file: "${SECRETS:-./secrets}/worker.token" }
  router-token: { file: "${SECRETS:-./secrets}/router.token" }
  s3-keys: { file: "${SECRETS:-./secrets}/s3-keys" }
