/** Each node's pods and daemons live under `/LAB/NODE`, in cgroup v1 and v2 alike. */
import { existsSync, mkdirSync, readdirSync, readFileSync, rmdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { waitFor } from "../../process/wait.ts";
import { labName } from "../state.ts";

const ROOT = "/sys/fs/cgroup";
/** The controllers that kubelet looks for. */
const CONTROLLERS = ["cpu", "cpuset", "hugetlb", "io", "memory", "pids"];

/** Returns the path to give kubelet as its `cgroupRoot`. */
export function createNodeCgroup(node: string): string {
  for (const hierarchy of hierarchies()) {
    createGroup(join(hierarchy, labName()));
    createGroup(join(hierarchy, labName(), node));
  }
  return `/${labName()}/${node}`;
}

/**
 * Returns the file that takes a daemon's pid. It then shares the CPU as a service of a real node does.
 * Left outside, each of containerd's shims would weigh as much as all the lab's pods together.
 */
export function createDaemonCgroup(node: string, daemon: string): string | undefined {
  let group = hierarchies().find((path) => isUnified() || existsSync(join(path, "cpu.shares")));
  if (group === undefined) return undefined;
  for (const name of [labName(), node, "system", daemon]) {
    group = join(group, name);
    createGroup(group);
  }
  return join(group, "cgroup.procs");
}

export async function removeCgroups(): Promise<void> {
  // A group stays busy for a moment after its last process has ended.
  await waitFor("the lab's cgroups to empty", () => {
    for (const hierarchy of hierarchies()) removeGroup(join(hierarchy, labName()));
    return true;
  });
}

function isUnified(): boolean {
  return existsSync(join(ROOT, "cgroup.controllers"));
}

function hierarchies(): string[] {
  return isUnified() ? [ROOT] : subfolders(ROOT).filter((path) => existsSync(join(path, "cgroup.procs")));
}

function createGroup(path: string): void {
  if (existsSync(path)) return;
  const parent = dirname(path);
  if (isUnified()) delegateControllers(parent);
  mkdirSync(path);
  if (isUnified()) return;
  // In v1 a new cpuset has no CPUs and no memory, and so can hold no process.
  for (const file of ["cpuset.cpus", "cpuset.mems"]) {
    if (existsSync(join(path, file))) writeFileSync(join(path, file), readFileSync(join(parent, file)));
  }
}

function delegateControllers(group: string): void {
  const available = readFileSync(join(group, "cgroup.controllers"), "utf8").split(/\s+/);
  const request = CONTROLLERS.filter((name) => available.includes(name)).map((name) => `+${name}`);
  try {
    writeFileSync(join(group, "cgroup.subtree_control"), request.join(" "));
  } catch (cause) {
    throw new Error(
      `Cannot enable cgroup controllers in ${group}: ${(cause as Error).message}. ` +
        "In a container, use the host's cgroup namespace.",
      { cause },
    );
  }
}

function removeGroup(path: string): void {
  if (!existsSync(path)) return;
  for (const child of subfolders(path)) removeGroup(child);
  rmdirSync(path);
}

function subfolders(path: string): string[] {
  return readdirSync(path, { withFileTypes: true })
    .filter((entry) => entry.isDirectory())
    .map((entry) => join(path, entry.name));
}
