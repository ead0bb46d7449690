/** These are the node's files that the operator's pods mount. */
import type { V1Volume, V1VolumeMount } from "@kubernetes/client-node";
import { WIREGUARD_FOLDER } from "../../../link/wire/wireguard-addressing.ts";

interface HostVolume extends V1VolumeMount {
  readonly hostPath: V1Volume["hostPath"];
}

export const BPF_VOLUME: HostVolume = {
  name: "bpf",
  hostPath: { path: "/sys/fs/bpf", type: "Directory" },
  mountPath: "/sys/fs/bpf",
  mountPropagation: "HostToContainer",
};

export const TUN_VOLUME: HostVolume = {
  name: "tun",
  hostPath: { path: "/dev/net/tun", type: "CharDevice" },
  mountPath: "/dev/net/tun",
};

/** The chart gives the agent the same. It is not the node's own /run/wireguard, which may hold other programs' sockets. */
export const WIREGUARD_VOLUME: HostVolume = {
  name: "wireguard",
  hostPath: { path: "/run/aerolink-wireguard", type: "DirectoryOrCreate" },
  mountPath: WIREGUARD_FOLDER,
};

export function volumesAndMounts(wanted: readonly HostVolume[]): {
  volumes: Pick<V1Volume, "name" | "hostPath">[];
  volumeMounts: V1VolumeMount[];
} {
  return {
    volumes: wanted.map(({ name, hostPath }) => ({ name, hostPath })),
    volumeMounts: wanted.map(({ hostPath: _, ...mount }) => mount),
  };
}
