# Turns on TLS and tokens for the nodes, with any store. Put these files in deploy/secrets/, and make them
# readable by user 10001:
#
#   cert.pem, key.pem   a certificate for localhost and for the name that clients use, and its key
#   ca.pem              the certificate's issuer, for the health check
#   tokens.toml         ordino token new app --write "" --tokens secrets/tokens.toml
#
# Then add this file in .env: COMPOSE_FILE=compose.redis.yaml:compose.secure.yaml
#
# The store is not published, but stays open to this project's containers. To protect the store too, give it a
# password or, for RocksDB, the same TLS and token settings. Then put the credentials in ORDINO_REPOSITORY. See
# docs/stores.md.
services:
  node:
    command: node --listen 0.0.0.0:7400
    environment:
      ORDINO_TOKENS: /secrets/tokens.toml
      ORDINO_TLS_CERT: /secrets/cert.pem
      ORDINO_TLS_KEY: /secrets/key.pem
      # These two settings are for the `ordino` commands that run in the container.
      ORDINO_NODE: https://localhost:7400
      ORDINO_CA: /secrets/ca.pem
    volumes:
      - ${ORDINO_SECRETS:-./secrets}:/secrets:ro
