# Build from the top of the checkout: docker build -f deploy/Dockerfile .
ARG BASE_IMAGE=debian:bookworm-slim
ARG RUST_IMAGE=rust:1.95-bookworm

FROM ${BASE_IMAGE} AS runtime
# The compose files publish the nodes' ports through socat.
RUN command -v socat || (apt-get update && apt-get install -y --no-install-recommends socat && rm -r /var/lib/apt/lists)
COPY deploy/publish-nodes /usr/local/bin/
# A new volume that is mounted on /data inherits this owner.
RUN useradd --uid 10001 --no-create-home ordino && install -d -o ordino /data
USER 10001
WORKDIR /data
EXPOSE 7400
# Checks the health of the node or store at ORDINO_NODE, which is 127.0.0.1:7400 by default.
HEALTHCHECK --interval=3s --timeout=6s --start-period=60s CMD ["ordino", "health"]
ENTRYPOINT ["ordino"]
# This command starts only if you set ORDINO_TOKENS, ORDINO_TLS_CLIENT_CA or ORDINO_ALLOW_UNAUTHENTICATED=true.
CMD ["serve", "--listen", "0.0.0.0:7400"]

# This stage uses deploy/bin/ordino, built on the host. It comes before the Rust stage, so that a builder that
# runs every stage up to its target needs no Rust image.
FROM runtime AS prebuilt
COPY deploy/bin/ /usr/local/bin/

FROM ${RUST_IMAGE} AS build
RUN dpkg -s libclang-dev >/dev/null || (apt-get update && apt-get install -y --no-install-recommends libclang-dev)
WORKDIR /src
COPY . .
RUN cargo build --release --locked --features mongodb,rocksdb -p ordino

FROM runtime AS from-source
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/release/ordino /usr/local/bin/
