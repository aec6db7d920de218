# A sequencer, a standby and three nodes, on RocksDB, which `ordino store` shares.
# The nodes have no tokens and no TLS, and are published on 127.0.0.1 only. See compose.secure.yaml.
x-repository: &repository
  ORDINO_REPOSITORY: store://store:7420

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
    extends: { file: roles.yaml, service: store }
    environment:
      ORDINO_REPOSITORY: rocksdb:/data/rocksdb
    volumes:
      - rocksdb:/data

volumes:
  rocksdb:
