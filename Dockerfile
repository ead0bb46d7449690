# One image for every role: `aerolink agent|operator|server|relay|cleanup`.
# Each stage copies only what it reads, so that a change rebuilds no more than it must.
ARG DEBIAN_IMAGE=debian:bookworm-slim
ARG GO_IMAGE=golang:1.26-bookworm
ARG NODE_IMAGE=node:24-bookworm-slim

# Go compiles for any platform, so this stage never runs under emulation.
FROM --platform=$BUILDPLATFORM ${GO_IMAGE} AS programs
ARG TARGETARCH
WORKDIR /src
COPY image/programs/ ./
RUN sh patch.sh /patched \
    && CGO_ENABLED=0 GOARCH=$TARGETARCH go build -modfile=/patched/go.mod \
        -trimpath -buildvcs=false -gcflags=all=-dwarf=false -ldflags="-s -w" -o /out/cni/ tool \
    && mv /out/cni/gobgpd /out/ && mv /out/cni/wireguard /out/wireguard-go

FROM ${NODE_IMAGE} AS builder
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        binutils clang libbpf-dev libc6-dev make \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY image/packages/ ./
RUN npm ci --ignore-scripts --no-audit --no-fund
# The Node.js that ships is the lock file's, whichever one the base image has.
ENV PATH=/src/node_modules/.bin:$PATH
COPY scripts/build.ts scripts/

FROM builder AS native
COPY link/datapath/Makefile link/datapath/
COPY link/datapath/bpf link/datapath/bpf
COPY link/datapath/native link/datapath/native
RUN node scripts/build.ts native

FROM builder AS loader
COPY cni/plugin/launcher.c cni/plugin/
RUN node scripts/build.ts loader

FROM builder AS bundles
COPY . .
RUN node scripts/build.ts bundles

FROM builder AS executable
COPY --from=bundles /src/dist/entry/ dist/entry/
RUN node scripts/build.ts executable

FROM ${DEBIAN_IMAGE}
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        iptables libbpf1 mount nftables wireguard-tools \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/* /var/cache/debconf/*-old
ENV AEROLINK_ASSETS=/usr/lib/aerolink
COPY --from=programs /out/ /usr/lib/aerolink/
COPY --from=executable /src/dist/aerolink /usr/local/bin/
COPY --from=loader /src/dist/ /usr/lib/aerolink/
COPY --from=native /src/dist/ /usr/lib/aerolink/
COPY --from=bundles /src/dist/*.cjs /usr/lib/aerolink/
COPY LICENSE /usr/share/doc/aerolink/
LABEL org.opencontainers.image.licenses=Apache-2.0
ENTRYPOINT ["aerolink"]
