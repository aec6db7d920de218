# A sequencer, a standby and three nodes, on Redis.
# The nodes have no tokens and no TLS, and are published on 127.0.0.1 only. See compose.secure.yaml.
x-repository: &repository
  ORDINO_REPOSITORY: redis://store:6379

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
    image: ${REDIS_IMAGE:-redis:7}
    command: redis-server --dir /data --appendonly yes --appendfsync always --save "" --protected-mode no
    restart: unless-stopped
    volumes:
      - redis:/data

volumes:
  redis:
