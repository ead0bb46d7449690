/** Turns a node off with no warning, and on again with its disk. Not for one with the control plane or a NAT. */

import { waitFor } from "../../process/wait.ts";
import type { Lab } from "../lab.ts";
import { buildLab } from "../lifecycle.ts";
import { isOnOverlay, isolateFiles } from "../machine/filesystem.ts";
import { connect, SWITCH } from "../machine/network.ts";
import { statePath } from "../state.ts";
import { run } from "../support/run.ts";
import { importImage, startContainerd } from "./node.ts";

export async function powerOff(lab: Lab, name: string): Promise<void> {
  await lab.host(name).destroy();
  const isUnplugged = async (): Promise<boolean> =>
    !(await run(SWITCH.inNetwork(["ip", "-brief", "link"]))).includes(`${name}-`);
  await waitFor(`the interfaces of ${name} to go`, isUnplugged);
}

export async function powerOn(lab: Lab, name: string): Promise<void> {
  const node = lab.host(name);
  await node.create();
  await isolateFiles(node, lab.topology);
  await connect(node, lab.plan(name), lab.topology);
  await startContainerd(node);
  // There its disk was memory.
  const lost = isOnOverlay(statePath()) ? (await buildLab({ install: true })).images : [];
  for (const { archive } of lost) await importImage(node, archive);
  for (const daemon of ["kubelet", "kube-proxy"]) await node.restartDaemon(daemon);
}
