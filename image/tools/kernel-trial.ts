/**
 * The `kernel` tool finds out whether the kernel has what an agent needs. It uses each feature once, in namespaces
 * that end with the process.
 */
import { readlinkSync } from "node:fs";
import { run } from "../../cni/agent/process/run.ts";
import { Tap } from "../../link/datapath/devices/tap.ts";
import { Dispatcher } from "../../link/datapath/dispatcher.ts";
import { Netlink } from "../../link/datapath/netlink/index.ts";
import { messageOf } from "../../process/errors.ts";
import type { Line } from "../../process/sockets/inspection-socket.ts";
import type { KernelLack } from "./questions.ts";

const RULES = `table inet trial {
  chain out { type nat hook postrouting priority srcnat; ct state new masquerade; }
}`;

export async function tryKernel(): Promise<KernelLack[]> {
  const line: Line = JSON.parse(
    await run("unshare", ["--net", "--mount", process.execPath, "tool", "kernel-here"]),
  );
  if ("error" in line) throw new Error(line.error);
  return line.answer as KernelLack[];
}

export async function tryKernelHere(): Promise<KernelLack[]> {
  const isShared = (kind: string): boolean =>
    readlinkSync(`/proc/self/ns/${kind}`) === readlinkSync(`/proc/${process.ppid}/ns/${kind}`);
  if (["net", "mnt"].some(isShared))
    throw new Error("the trial needs namespaces of its own: use the tool `kernel`");

  using netlink = Netlink.open();
  let dispatcher: Dispatcher | undefined;
  const trials: Record<string, () => unknown> = {
    "veth devices": () => netlink.createVeth({ name: "trial0", peer: { name: "trial1" } }),
    "TAP devices": () => new Tap(netlink, "trial2", () => {}).close(),
    eBPF: async () => {
      await run("mount", ["-t", "bpf", "bpf", "/sys/fs/bpf"]);
      dispatcher = Dispatcher.install();
    },
    "eBPF at tc": () => dispatcher?.hook("pod", netlink.getLink("lo")?.index ?? 0),
    "nftables with conntrack and NAT": () => run("nft", ["--file", "-"], RULES),
  };
  const lacks: KernelLack[] = [];
  for (const [feature, trial] of Object.entries(trials)) {
    try {
      await trial();
    } catch (error) {
      lacks.push({ feature, error: messageOf(error) });
    }
  }
  return lacks;
}
