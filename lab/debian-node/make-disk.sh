#!/bin/sh
# Usage: make-disk.sh ROOT DISK ARCHIVE...
# Unpacks the image archives with ROOT's own containerd, which would take minutes under emulation, and then makes
# the file DISK from ROOT. It needs mount, PID and network namespaces of its own.
set -eu
root=$1 disk=$2
shift 2

mkdir -p "$root/var/lib/containerd"
# containerd's snapshots are overlays, which cannot keep their changes on a container's own overlay.
mount -t tmpfs tmpfs "$root/var/lib/containerd"
mount -t tmpfs tmpfs "$root/run"
mount -t proc proc "$root/proc"
echo 'version = 2
disabled_plugins = ["io.containerd.grpc.v1.cri"]' >"$root/run/containerd.toml"
chroot "$root" containerd --config=/run/containerd.toml --log-level=error &
until [ -S "$root/run/containerd/containerd.sock" ]; do
  kill -0 $!
  sleep 0.1
done
for archive; do
  chroot "$root" ctr --namespace=k8s.io images import - <"$archive"
done
kill $!
wait
umount "$root/proc" "$root/run"

mke2fs -q -t ext4 -d "$root" "$disk" 8G
