# A sequencer, a standby and three nodes, on MongoDB, as a replica set of one member.
# The nodes have no tokens and no TLS, and are published on 127.0.0.1 only. See compose.secure.yaml.
x-repository: &repository
  ORDINO_REPOSITORY: mongodb://store:27017/ordino?replicaSet=ordino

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
    image: ${MONGODB_IMAGE:-mongo:8.0}
    command: mongod --replSet ordino --bind_ip_all --dbpath /data/db
    # The first check also starts the replica set.
    healthcheck:
      test:
        - CMD
        - mongosh
        - --quiet
        - --eval
        - "db.hello().setName || rs.initiate({_id: 'ordino', members: [{_id: 0, host: 'store:27017'}]})"
      interval: 10s
      timeout: 30s
    restart: unless-stopped
    volumes:
      - mongodb:/data/db

volumes:
  mongodb:
