# Turns TLS and tokens on for the nodes, with any store. Put in deploy/secrets/, where user 10001 can read them:
#
#   cert.pem, key.pem   a certificate for localhost and for the name that clients use, and its key
#   ca.pem              its issuer, for the health check
#   tokens.toml         ordino token new app --write "" --tokens secrets/tokens.toml
#
# Then add this file in .env: COMPOSE_FILE=compose.redis.yaml:compose.secure.yaml
#
# The store is not published, and stays open to this project's containers. To close it too, give it a
# password or, for RocksDB, these same settings; and put that in ORDINO_REPOSITORY (docs/stores.md).
services:
  node:
    command: node --listen 0.0.0.0:7400
    environment:
      ORDINO_TOKENS: /secrets/tokens.toml
      ORDINO_TLS_CERT: /secrets/cert.pem
      ORDINO_TLS_KEY: /secrets/key.pem
      # For the commands that run in the container.
      ORDINO_NODE: https://localhost:7400
      ORDINO_CA: /secrets/ca.pem
    volumes:
      - ${ORDINO_SECRETS:-./secrets}:/secrets:ro
