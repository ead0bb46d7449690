# The images that the lab's pods run, apart from Aerolink's own.
ARG DEBIAN_IMAGE=debian:bookworm-slim

FROM ${DEBIAN_IMAGE} AS tools
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        catatonit curl iperf3 iproute2 iputils-ping isc-dhcp-client socat tcpdump \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/* /var/cache/debconf/*-old
CMD ["catatonit", "-P"]

# catatonit is static. With -P it reaps children and waits for a signal, which is all that a sandbox does.
FROM scratch AS pause
COPY --from=tools /usr/bin/catatonit /pause
ENTRYPOINT ["/pause", "-P"]
