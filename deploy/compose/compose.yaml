# Two buckets and a locator with a replica each, three Sentinels and the proxy, on one machine.
#
#   export REDIS_PASSWORD=...
#   docker compose -f deploy/compose/compose.yaml up -d
#   redis-cli -p 36379 -a "$REDIS_PASSWORD" SET greeting hello
#   docker compose -f deploy/compose/compose.yaml exec keyferry keyferry check
#
# All share one network namespace. Addresses then stay the same through restarts, which Sentinel needs, and only
# the proxy can be reached from outside.

x-server: &server
  image: ${REDIS_IMAGE:-redis:7}
  user: redis
  network_mode: service:network
  depends_on: [network]
  restart: unless-stopped
  entrypoint: [sh, /server.sh]
  environment:
    REDIS_PASSWORD: ${REDIS_PASSWORD:?choose a password for Redis}

services:
  # Holds the namespace, so that any other container can be restarted.
  network:
    image: ${REDIS_IMAGE:-redis:7}
    user: redis
    entrypoint: [sleep, infinity]
    stop_signal: SIGKILL
    restart: unless-stopped
    ports: ["127.0.0.1:36379:36379", "127.0.0.1:8080:8080"]

  keyferry:
    image: keyferry
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    network_mode: service:network
    depends_on: [network]
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 20s
    environment:
      KEYFERRY_MODE: multi
      KEYFERRY_HTTP_ADDR: ":8080"
      KEYFERRY_SENTINEL_ADDR: 127.0.0.1:26379,127.0.0.1:26380,127.0.0.1:26381
      KEYFERRY_BUCKET_NAME: bucket-1,bucket-2
      KEYFERRY_REDIS_PASSWORD: ${REDIS_PASSWORD:?choose a password for Redis}
    healthcheck:
      # Through a shell, since Podman splits the arguments of CMD at spaces.
      test:
        [
          CMD-SHELL,
          'node -e "fetch(''http://127.0.0.1:8080/readyz'').then((r) => process.exit(r.ok ? 0 : 1))"',
        ]
      interval: 10s

  locator-a:
    <<: *server
    command: redis 7000
    volumes: ["./server.sh:/server.sh:ro,z", "locator-a:/data"]

  locator-b:
    <<: *server
    command: redis 7001 7000
    volumes: ["./server.sh:/server.sh:ro,z", "locator-b:/data"]

  bucket-1-a:
    <<: *server
    command: redis 7010
    volumes: ["./server.sh:/server.sh:ro,z", "bucket-1-a:/data"]

  bucket-1-b:
    <<: *server
    command: redis 7011 7010
    volumes: ["./server.sh:/server.sh:ro,z", "bucket-1-b:/data"]

  bucket-2-a:
    <<: *server
    command: redis 7020
    volumes: ["./server.sh:/server.sh:ro,z", "bucket-2-a:/data"]

  bucket-2-b:
    <<: *server
    command: redis 7021 7020
    volumes: ["./server.sh:/server.sh:ro,z", "bucket-2-b:/data"]

  sentinel-1:
    <<: *server
    command: sentinel 26379 locator:7000 bucket-1:7010 bucket-2:7020
    volumes: ["./server.sh:/server.sh:ro,z", "sentinel-1:/data"]

  sentinel-2:
    <<: *server
    command: sentinel 26380 locator:7000 bucket-1:7010 bucket-2:7020
    volumes: ["./server.sh:/server.sh:ro,z", "sentinel-2:/data"]

  sentinel-3:
    <<: *server
    command: sentinel 26381 locator:7000 bucket-1:7010 bucket-2:7020
    volumes: ["./server.sh:/server.sh:ro,z", "sentinel-3:/data"]

volumes:
  locator-a:
  locator-b:
  bucket-1-a:
  bucket-1-b:
  bucket-2-a:
  bucket-2-b:
  sentinel-1:
  sentinel-2:
  sentinel-3:
