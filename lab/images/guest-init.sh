#!/bin/busybox sh
# Process 1 of the lab's guest. It takes the machine's own files for its root, read-only, and then gives each
# TCP connection a shell there. The kernel passes on the addresses and the port as variables.
set -eu
/bin/busybox mkdir -p /sbin /usr/bin /usr/sbin /machine
/bin/busybox --install -s
for module in virtio_pci virtio_net 9pnet_virtio 9p tun veth sch_ingress cls_bpf \
  ipip sit ip6_tunnel ip_gre fou mpls_router mpls_iptunnel; do
  modprobe "$module"
done

mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 machine /machine
mount -t proc proc /machine/proc
mount -t sysfs sysfs /machine/sys
mount -t bpf bpf /machine/sys/fs/bpf
mount -t devtmpfs dev /machine/dev
mount -t tmpfs run /machine/run

echo 0 >/machine/proc/sys/net/ipv6/conf/eth0/accept_dad
ip link set lo up
ip link set eth0 up
ip address add "$ipv4" dev eth0
ip address add "$ipv6" dev eth0
exec chroot /machine socat -d -d "TCP4-LISTEN:$port,fork,reuseaddr" EXEC:sh,stderr
