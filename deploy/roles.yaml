# Ordino's services, for any store. Each compose.STORE.yaml extends these services.
#
# By default, the nodes and the store ask for no token and have no TLS: they trust every container of this
# project, and every user of this host. Only the nodes and the status page are published, and only on 127.0.0.1.
# compose.secure.yaml turns on tokens and TLS for the nodes. The sequencer's link is always encrypted and authenticated.
x-ordino: &ordino
  image: ${ORDINO_IMAGE:-ordino}
  restart: unless-stopped
  environment:
    ORDINO_STARTUP_WAIT: 2m
    ORDINO_METRICS_LISTEN: 0.0.0.0:9400

# The image's own health check asks a gRPC port, which a sequencer does not have.
x-readyz: &readyz
  test: printf 'GET /readyz HTTP/1.0\r\n\r\n' | socat -t 5 - TCP4:127.0.0.1:9400 | grep -qx ready

services:
  sequencer:
    <<: *ordino
    command: sequencer --listen 0.0.0.0:7410 --advertise sequencer
    healthcheck: *readyz
    # This service builds the image that all of Ordino's services run.
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      target: ${ORDINO_BUILD:-from-source}
      args:
        BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
        RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-bookworm}

  # Whichever of the two sequencers starts second becomes the standby.
  standby:
    <<: *ordino
    command: sequencer --listen 0.0.0.0:7410 --advertise standby
    healthcheck: *readyz

  node:
    <<: *ordino
    command: node --listen 0.0.0.0:7400 --allow-unauthenticated

  # Node 1 is on port 7400 of this host, node 2 on 7401, and so on.
  ports:
    <<: *ordino
    entrypoint: publish-nodes
    command: ${COMPOSE_PROJECT_NAME} ${ORDINO_PORTS:-7400-7409}
    init: true
    healthcheck:
      disable: true
    ports:
      - "127.0.0.1:${ORDINO_PORTS-7400-7409}:${ORDINO_PORTS:-7400-7409}"
      - "127.0.0.1:${ORDINO_STATUS_PORT-9400}:9400"

  store:
    <<: *ordino
    command: store --listen 0.0.0.0:7420 --allow-unauthenticated
    environment:
      ORDINO_NODE: 127.0.0.1:7420
