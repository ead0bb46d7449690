# Images around Go programs that the lab builds. The context is the folder that holds the program.
ARG DEBIAN_IMAGE=debian:bookworm-slim

FROM scratch AS coredns
COPY coredns /coredns
ENTRYPOINT ["/coredns"]

# The server of the end-to-end test that sends packets outside a connection's window.
FROM scratch AS regression-issue-74839
COPY regression-issue-74839 /regression-issue-74839
ENTRYPOINT ["/regression-issue-74839"]

# Stands in for the images of Kubernetes' end-to-end tests, which count on BusyBox for whatever else they run.
# `agnhost porter` serves HTTPS with the certificate, which no test verifies. Debian's BusyBox crashes at `wget -T`.
FROM ${DEBIAN_IMAGE} AS e2e
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        bind9-dnsutils busybox curl iproute2 netcat-openbsd openssl socat wget \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/* /var/cache/debconf/*-old \
    && busybox --install -s /usr/bin \
    && openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 3650 -subj /CN=localhost \
        -keyout /localhost.key -out /localhost.crt \
    && mkdir /uploads \
    && ln -s agnhost /agnhost-2
COPY agnhost /agnhost
ENTRYPOINT ["/agnhost"]
CMD ["pause"]
