# Ordino's services, for any store. Each compose.STORE.yaml extends these services.
#
# By default, the nodes and the store ask for no token and have no TLS: they trust every container of this
# project, and every user of this host. Only the nodes are published, and only on 127.0.0.1. compose.secure.yaml
# turns on tokens and TLS for the nodes. The sequencer's link is always encrypted and authenticated.
x-ordino: &ordino
  image: ${ORDINO_IMAGE:-ordino}
  restart: unless-stopped
  environment:
    ORDINO_STARTUP_WAIT: 2m

services:
  sequencer:
    <<: *ordino
    command: sequencer --listen 0.0.0.0:7410 --advertise sequencer
    # A sequencer has no gRPC port for a health check. Nodes are healthy only while a sequencer answers them.
    healthcheck:
      disable: true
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
    healthcheck:
      disable: true

  node:
    <<: *ordino
    command: node --listen 0.0.0.0:7400 --allow-unauthenticated
    ports:
      - "127.0.0.1:${ORDINO_PORTS-7400-7409}:7400"

  store:
    <<: *ordino
    command: store --listen 0.0.0.0:7420 --allow-unauthenticated
    environment:
      ORDINO_NODE: 127.0.0.1:7420
