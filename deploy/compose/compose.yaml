# One scheduler, three workers and a gateway, serving the files of a directory:
#
#     DATA=$PWD/data docker compose -f deploy/compose/compose.yaml up
#
# It has no TLS and no tokens, so its ports are open only to this machine. ha.yaml has both.

x-chunkherd: &chunkherd
  image: ${CHUNKHERD_IMAGE:-chunkherd}
  restart: unless-stopped
  read_only: true
  # For the import of a manifest.
  tmpfs: [/tmp]
  cap_drop: [ALL]
  environment:
    CHUNKHERD_SCHEDULER: scheduler:7070
    CHUNKHERD_SOURCE: /data
    CHUNKHERD_AUTH__ALLOW_UNAUTHENTICATED: "true"

x-data: &data ${DATA:?set DATA to the absolute path of the directory to serve}:/data:ro

x-worker: &worker
  <<: *chunkherd
  depends_on: [scheduler]
  # Longer than --leave-timeout, so that a worker is released before it is killed.
  stop_grace_period: 150s

services:
  scheduler:
    <<: *chunkherd
    build: ../..
    command: >
      serve --listen 0.0.0.0:7070 --http-listen 0.0.0.0:7071
      --set discovery.source=/data --set discovery.interval=5s --set delivery.drop_delay=5s
    volumes: [*data, "scheduler:/var/lib/chunkherd"]
    ports:
      - 127.0.0.1:${GRPC_PORT:-7070}:7070
      - 127.0.0.1:${STATUS_PORT:-7071}:7071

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

  gateway:
    <<: *chunkherd
    depends_on: [scheduler]
    command: gateway --listen 0.0.0.0:7080 --s3-listen 0.0.0.0:7083
    stop_grace_period: 30s
    volumes: [*data]
    ports:
      - 127.0.0.1:${GATEWAY_PORT:-7080}:7080
      - 127.0.0.1:${S3_PORT:-7083}:7083

volumes:
  scheduler:
  worker-1:
  worker-2:
  worker-3:
