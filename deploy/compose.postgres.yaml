# A sequencer, a standby and three nodes, on Postgres.
# The nodes have no tokens and no TLS, and are published on 127.0.0.1 only. See compose.secure.yaml.
x-repository: &repository
  ORDINO_REPOSITORY: postgres://ordino:${POSTGRES_PASSWORD:-ordino}@store:5432/ordino

services:
  sequencer:
    extends: { file: roles.yaml, service: sequencer }
    environment: *repository
  standby:
    extends: { file: roles.yaml, service: standby }
    environment: *repository
  node:
    extends: { file: roles.yaml, service: node }
    environment: *repository
    scale: 3
  ports:
    extends: { file: roles.yaml, service: ports }

  store:
    image: ${POSTGRES_IMAGE:-postgres:15}
    environment:
      POSTGRES_USER: ordino
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-ordino}
      # The images up to Postgres 17 and those from 18 on have different folders for their data, and each image
      # declares its folder as a volume. This folder is outside both.
      PGDATA: /postgres
    stop_signal: SIGINT
    restart: unless-stopped
    volumes:
      - postgres:/postgres

volumes:
  postgres:
