/** Gives a sandbox its own copy of every path that Kubernetes or a pod network writes. */
import { existsSync, mkdirSync, statfsSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { addressOn, allHosts, DEBIAN_NODE, type Topology } from "../topology.ts";
import type { Sandbox } from "./sandbox.ts";

/** The machine's files show through these, and changes stay in the sandbox. */
const OVERLAID = ["/etc", "/opt", "/var/lib"];

/** These start empty, even if the machine is itself a Kubernetes node. */
const EMPTY = [
  "/etc/cni",
  "/etc/containerd",
  "/opt/cni",
  "/var/lib/aerolink",
  "/var/lib/cni",
  "/var/lib/containerd",
  "/var/lib/kubelet",
  "/var/log",
];

/** kubelet would set these for the whole machine. It is shown files that already hold what it wants. */
const KUBELET_SYSCTLS = {
  "vm/overcommit_memory": 1,
  "vm/panic_on_oom": 0,
  "kernel/panic": 10,
  "kernel/panic_on_oops": 1,
  "kernel/keys/root_maxkeys": 1_000_000,
  "kernel/keys/root_maxbytes": 25_000_000,
};

const OVERLAYFS_MAGIC = 0x794c7630;

export async function isolateFiles(sandbox: Sandbox, topology: Topology): Promise<void> {
  const mount = (...args: string[]): Promise<string> => sandbox.run(["mount", "--no-mtab", ...args]);
  const makeFolders = (...paths: string[]): Promise<string> => sandbox.run(["mkdir", "-p", ...paths]);
  const disk = sandbox.path("disk");

  mkdirSync(disk, { recursive: true });
  if (isOnOverlay(disk)) await mount("-t", "tmpfs", "tmpfs", disk);
  await makeFolders(
    `${disk}/cgroup`,
    ...OVERLAID.flatMap((path) => [`${disk}/upper${path}`, `${disk}/work${path}`]),
    ...EMPTY.map((path) => ownFolder(sandbox, path)),
  );

  // A new sysfs shows the sandbox's own interfaces, and would hide the cgroup mounts.
  await mount("--rbind", "/sys/fs/cgroup", `${disk}/cgroup`);
  await mount("-t", "sysfs", "sysfs", "/sys");
  await mount("--move", `${disk}/cgroup`, "/sys/fs/cgroup");
  await mount("-t", "bpf", "bpf", "/sys/fs/bpf");
  await mount("-t", "tmpfs", "-o", "mode=755", "tmpfs", "/run");

  for (const path of OVERLAID) {
    const layers = `lowerdir=${path},upperdir=${disk}/upper${path},workdir=${disk}/work${path}`;
    await mount("-t", "overlay", "-o", layers, "overlay", path);
  }
  await makeFolders(...EMPTY);
  for (const path of EMPTY) await mount("--bind", ownFolder(sandbox, path), path);
  await makeFolders("/etc/cni/net.d", "/opt/cni/bin", "/run/netns");

  for (const [path, input] of Object.entries({ "/etc/hosts": hostsFile(topology), "/etc/resolv.conf": "" })) {
    await sandbox.run(["cp", "--remove-destination", "--no-preserve=mode", keep(sandbox, path, input), path]);
  }
  for (const [key, value] of Object.entries(KUBELET_SYSCTLS)) {
    const path = `/proc/sys/${key}`;
    if (existsSync(path)) await mount("--bind", keep(sandbox, path, `${value}\n`), path);
  }

  // Pods can then ask for mount propagation. `unshare` has already cut these mounts off from the machine's.
  await mount("--make-rshared", "/");
}

/** Where one of the folders that start empty is kept. */
export function ownFolder(sandbox: Sandbox, path: string): string {
  return sandbox.path("disk", "own", path);
}

/** As inside a container. An overlay cannot keep its changes on another overlay. */
export function isOnOverlay(path: string): boolean {
  return statfsSync(path).type === OVERLAYFS_MAGIC;
}

function keep(sandbox: Sandbox, path: string, content: string): string {
  const file = sandbox.path("files", path);
  mkdirSync(dirname(file), { recursive: true });
  writeFileSync(file, content);
  return file;
}

/** Names lead to `mgmt0`, so the API server reaches kubelets whatever happens to the underlay. */
export function hostsFile(topology: Topology): string {
  const hosts = [...allHosts(topology), ...(topology.options.debianNode ? [DEBIAN_NODE] : [])];
  const lines = hosts.map((host) => `${addressOn(topology.management, host, 4)} ${host.name}\n`);
  return `127.0.0.1 localhost\n::1 localhost\n${lines.join("")}`;
}
