/** The Debian node's disk: the cached installation, with what an administrator would add before `kubeadm join`. */
import { copyFileSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { contained } from "../images/buildah.ts";
import { PAUSE_IMAGE } from "../images/lab-images.ts";
import { hostsFile } from "../machine/filesystem.ts";
import { FALLBACK_METRIC, PREFIX_LENGTH, segmentsOf } from "../machine/network.ts";
import { macAddress } from "../machine/qemu.ts";
import { statePath } from "../state.ts";
import { withScratch } from "../support/cache.ts";
import { run } from "../support/run.ts";
import { addressOn, DEBIAN_NODE, gatewayOn, type Topology } from "../topology.ts";

export const KUBE_PROXY_FILES = {
  config: "/etc/kubernetes/kube-proxy.yaml",
  kubeconfig: "/etc/kubernetes/kube-proxy.conf",
};

const PROGRAMS = ["kubeadm", "kubelet", "kube-proxy"];

// This replaces Debian's file, as Kubernetes' installation guide has it done: that one lacks the cgroup driver.
const CONTAINERD_CONFIG = `version = 2

[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "${PAUSE_IMAGE}"

[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc]
runtime_type = "io.containerd.runc.v2"
options = { SystemdCgroup = true }
`;

// kubeadm writes the files that this names, and starts the service.
const KUBELET_SERVICE = `[Unit]
After=containerd.service network-online.target
Wants=network-online.target
ConditionPathExists=/var/lib/kubelet/config.yaml

[Service]
EnvironmentFile=/var/lib/kubelet/kubeadm-flags.env
ExecStart=/usr/bin/kubelet --config=/var/lib/kubelet/config.yaml --kubeconfig=/etc/kubernetes/kubelet.conf \\
  --bootstrap-kubeconfig=/etc/kubernetes/bootstrap-kubelet.conf $KUBELET_KUBEADM_ARGS
CPUWeight=40
Restart=always

[Install]
WantedBy=multi-user.target
`;

// kubeadm would run it in a DaemonSet, but the lab has no image of it.
const KUBE_PROXY_SERVICE = `[Unit]
After=kubelet.service
ConditionPathExists=${KUBE_PROXY_FILES.config}

[Service]
ExecStart=/usr/bin/kube-proxy --config=${KUBE_PROXY_FILES.config}
Restart=always

[Install]
WantedBy=multi-user.target
`;

// systemd's 90 s for a device or a service are too few for an emulated CPU on a busy machine.
const SYSTEMD_CONFIG = "[Manager]\nDefaultTimeoutStartSec=15min\nDefaultDeviceTimeoutSec=15min\n";

export interface DiskPlan {
  /** The folder of the cached installation. */
  readonly system: string;
  readonly topology: Topology;
  /** Image archives for containerd. */
  readonly archives: readonly string[];
  /** The file of the public key that may log in as root. */
  readonly publicKey: string;
}

export function makeDisk(disk: string, { system, topology, archives, publicKey }: DiskPlan): Promise<void> {
  const files = {
    "etc/hostname": `${DEBIAN_NODE.name}\n`,
    "etc/hosts": hostsFile(topology),
    "etc/resolv.conf": "",
    "etc/containerd/config.toml": CONTAINERD_CONFIG,
    // With PAM, each command would start a user's session and a systemd of its own.
    "etc/ssh/sshd_config.d/emulation.conf": "UsePAM no\n",
    // kubelet's polling would otherwise leave pods little of a CPU that is short.
    "etc/systemd/system/system.slice.d/emulation.conf": "[Slice]\nCPUWeight=20\n",
    "etc/sysctl.d/kubernetes.conf": "net.ipv4.ip_forward = 1\nnet.ipv6.conf.all.forwarding = 1\n",
    "etc/systemd/system.conf.d/emulation.conf": SYSTEMD_CONFIG,
    "etc/systemd/system/kubelet.service": KUBELET_SERVICE,
    "etc/systemd/system/kube-proxy.service": KUBE_PROXY_SERVICE,
    "root/.ssh/authorized_keys": readFileSync(publicKey, "utf8"),
    ...networkFiles(topology),
  };
  return withScratch(async (scratch) => {
    const root = join(scratch, "root");
    await run(["cp", "--archive", "--link", system, root]);
    for (const [name, content] of Object.entries(files)) {
      const path = join(root, name);
      // Writing through a hard link would change the cached installation.
      rmSync(path, { force: true });
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, content);
    }
    mkdirSync(join(root, "etc/kubernetes/manifests"), { recursive: true });
    for (const name of PROGRAMS) copyFileSync(statePath("programs", name), join(root, "usr/bin", name));
    await run(["chroot", root, "systemctl", "enable", "kubelet", "kube-proxy"]);
    const script = ["sh", join(import.meta.dirname, "make-disk.sh"), root, disk, ...archives];
    await run(contained(["unshare", "--net", ...script]));
  });
}

/** For udev and systemd-networkd: the names, addresses and routes that the lab's other nodes have. */
function networkFiles(topology: Topology): Record<string, string> {
  const metrics = new Map([
    [topology.underlays[0], 0],
    [topology.management, FALLBACK_METRIC],
  ]);
  const files = segmentsOf(topology).flatMap((segment, index) => {
    const match = `[Match]\nPermanentMACAddress=${macAddress(DEBIAN_NODE.number, index)}\n`;
    const sections = segment.families.flatMap((family) => [
      `[Address]\nAddress=${addressOn(segment, DEBIAN_NODE, family)}/${PREFIX_LENGTH[family]}\n`,
      ...(metrics.has(segment)
        ? [`[Route]\nGateway=${gatewayOn(segment, family)}\nMetric=${metrics.get(segment)}\n`]
        : []),
    ]);
    // networkd matches by name, so that it waits for udev: a device that is up cannot be renamed.
    const stem = `etc/systemd/network/10-${segment.name}`;
    return [
      [`${stem}.link`, `${match}[Link]\nName=${segment.name}\nMTUBytes=${segment.mtu}\n`],
      [`${stem}.network`, `[Match]\nName=${segment.name}\n[Network]\nIPv6AcceptRA=no\n${sections.join("")}`],
    ];
  });
  return Object.fromEntries(files);
}
