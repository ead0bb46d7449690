/** What makes a host a Kubernetes node: containerd, kubelet and kube-proxy. */
import { createReadStream, writeFileSync } from "node:fs";
import { join } from "node:path";
import { stringify } from "yaml";
import { waitFor } from "../../process/wait.ts";
import { PAUSE_IMAGE } from "../images/lab-images.ts";
import { createNodeCgroup } from "../machine/cgroups.ts";
import { Sandbox } from "../machine/sandbox.ts";
import { statePath } from "../state.ts";
import { withScratch } from "../support/cache.ts";
import { run } from "../support/run.ts";
import {
  addressOn,
  type HostPlan,
  PUBLIC_LABEL,
  SERVICE_RANGES,
  segmentOf,
  type Topology,
} from "../topology.ts";
import type { ControlPlane } from "./control-plane.ts";

const MAX_PODS = 250;

const CONTAINERD_CONFIG = `version = 3

[plugins.'io.containerd.cri.v1.images'.pinned_images]
sandbox = '${PAUSE_IMAGE}'

[plugins.'io.containerd.cri.v1.runtime']
# Root may lack CAP_SYS_RESOURCE, as in a container.
restrict_oom_score_adj = true
# Profiles are loaded for the whole machine.
disable_apparmor = true

[plugins.'io.containerd.metadata.v1.bolt']
no_sync = true
`;

export async function startContainerd(node: Sandbox): Promise<void> {
  const config = node.path("containerd.toml");
  writeFileSync(config, CONTAINERD_CONFIG);
  await node.startDaemon("containerd", ["containerd", `--config=${config}`]);
  await waitFor(`containerd on ${node.name}`, () => node.run(ctr("version")));
}

/** The archive is opened here, so it may lie where the node cannot see it. */
export async function importImage(node: Sandbox, archive: string): Promise<void> {
  await node.run(ctr("images", "import", "--local", "-"), { input: createReadStream(archive) });
}

/** The same for an archive of the lab's own. If that is in OCI's format, what the node has already is left out. */
export async function importChanges(node: Sandbox, archive: string): Promise<void> {
  const stored = (await node.run(ctr("content", "list", "--quiet"))).split("\n");
  const paths = new Set(stored.map((digest) => `blobs/${digest.replace(":", "/")}`));
  const entries = (await run(["tar", "--list", `--file=${archive}`])).trimEnd().split("\n");
  const wanted = entries.filter((entry) => !paths.has(entry));
  if (wanted.length === entries.length) return importImage(node, archive);
  await withScratch(async (scratch) => {
    const changes = join(scratch, "changes.tar");
    const only = [`--directory=${scratch}`, "--no-recursion", "--", ...wanted];
    await run(["tar", "--extract", `--file=${archive}`, ...only]);
    await run(["tar", "--create", `--file=${changes}`, ...only]);
    await importImage(node, changes);
  });
}

export async function hasImage(node: Sandbox, name: string): Promise<boolean> {
  return (await node.run(ctr("images", "list", "--quiet"))).split("\n").includes(name);
}

/** Gives an image that the node has some further names. */
export async function tagImage(node: Sandbox, name: string, aliases: readonly string[]): Promise<void> {
  await node.run(ctr("images", "tag", "--local", "--force", name, ...aliases));
}

/** The path, on the node, of a running container's network namespace. */
export async function networkNamespaceOf(node: Sandbox, container: string): Promise<string> {
  const spec = JSON.parse(await node.run(ctr("containers", "info", "--spec", container))) as {
    linux: { namespaces: { type: string; path?: string }[] };
  };
  const path = spec.linux.namespaces.find(({ type }) => type === "network")?.path;
  if (!path) throw new Error(`Container ${container} on ${node.name} has no network namespace`);
  return path;
}

/** As the kernel would when memory runs out: with no warning. */
export async function killContainer(node: Sandbox, container: string): Promise<void> {
  await node.run(ctr("tasks", "kill", "--signal=SIGKILL", container));
}

/** The most that a container's first process has had resident. */
export async function peakMemoryMib(node: Sandbox, container: string): Promise<number> {
  const tasks = (await node.run(ctr("tasks", "list"))).split("\n").map((line) => line.split(/\s+/));
  const status = await node.run(["cat", `/proc/${tasks.find(([id]) => id === container)?.[1]}/status`]);
  return Math.round(Number(/^VmHWM:\s*(\d+)/m.exec(status)?.[1]) / 1024);
}

export async function joinCluster(host: HostPlan, topology: Topology, plane: ControlPlane): Promise<void> {
  const { authority, url } = plane;
  const node = new Sandbox(host.name);
  const writeConfig = (name: string, config: object): string => {
    writeFileSync(node.path(name), stringify(config));
    return node.path(name);
  };
  const uplink = segmentOf(host, topology.underlays[0]);
  const addresses = topology.nodeFamilies.map((family) => addressOn(uplink, host, family));
  const identity = { user: `system:node:${host.name}`, group: "system:nodes" };
  const serving = await authority.issue(`${host.name}-serving`, {
    ...identity,
    hosts: [host.name, ...addresses],
  });

  const kubeletConfig = writeConfig("kubelet.yaml", {
    apiVersion: "kubelet.config.k8s.io/v1beta1",
    kind: "KubeletConfiguration",
    authentication: { x509: { clientCAFile: authority.root.cert } },
    tlsCertFile: serving.cert,
    tlsPrivateKeyFile: serving.key,
    clusterDomain: "cluster.local",
    clusterDNS: [SERVICE_RANGES[topology.serviceFamilies[0]].dns],
    cgroupDriver: "cgroupfs",
    cgroupRoot: createNodeCgroup(host.name),
    failCgroupV1: false,
    failSwapOn: false,
    oomScoreAdj: 0,
    volumePluginDir: "/var/lib/kubelet/volume-plugins",
    maxPods: MAX_PODS,
    kubeAPIQPS: 200,
    kubeAPIBurst: 400,
    eventRecordQPS: 200,
    eventBurst: 400,
    // The disk is the machine's, however full, and a collected image could not be pulled again.
    imageGCHighThresholdPercent: 100,
    evictionHard: { "nodefs.available": "0%", "nodefs.inodesFree": "0%", "imagefs.available": "0%" },
    localStorageCapacityIsolation: false,
  });
  await node.startDaemon("kubelet", [
    "kubelet",
    `--config=${kubeletConfig}`,
    `--kubeconfig=${await authority.writeKubeconfig(host.name, identity, url)}`,
    `--node-ip=${addresses.join(",")}`,
    ...(host.hasNat ? [] : [`--node-labels=${PUBLIC_LABEL}=true`]),
  ]);

  // What `kubeadm init` writes when it is given no pod range, but for two settings that would reach the machine.
  const proxyConfig = writeConfig("kube-proxy.yaml", {
    apiVersion: "kubeproxy.config.k8s.io/v1alpha1",
    kind: "KubeProxyConfiguration",
    mode: topology.options.proxyMode,
    clientConnection: {
      kubeconfig: await authority.writeKubeconfig(`${host.name}-proxy`, { user: "system:kube-proxy" }, url),
    },
    oomScoreAdj: 0,
    // Zero leaves the size of the table alone: it is one setting for the whole machine.
    conntrack: { maxPerCore: 0 },
  });
  await node.startDaemon("kube-proxy", ["kube-proxy", `--config=${proxyConfig}`]);
}

function ctr(...args: string[]): string[] {
  return [statePath("programs", "ctr"), "--namespace=k8s.io", ...args];
}
