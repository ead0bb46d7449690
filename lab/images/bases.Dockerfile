# Stand-ins for debian:bookworm-slim, node and golang. bases.ts prepares each one's context.
ARG DEBIAN_IMAGE=scratch

FROM scratch AS debian
ADD debian.tar /
ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin

FROM ${DEBIAN_IMAGE} AS toolchain
ARG GOPROXY
ARG NPM_REGISTRY
COPY . /usr/local/
# Builds on this image mount the machine's caches and certificates under /machine.
ENV PATH=/usr/local/go/bin:$PATH \
    GOCACHE=/machine/go-build \
    GOMODCACHE=/machine/go-mod \
    GOPROXY=$GOPROXY \
    NODE_EXTRA_CA_CERTS=/machine/ca.crt \
    SSL_CERT_FILE=/machine/ca.crt \
    npm_config_cache=/machine/npm \
    npm_config_prefer_offline=true \
    npm_config_registry=$NPM_REGISTRY
