/**
 * Gives every node its first images. They are unpacked once and shared by hard links, which spares each further
 * node the time, the disk and the page cache. No one writes to a layer or a blob once it is complete.
 */
import { copyFileSync, globSync, rmSync } from "node:fs";
import { join } from "node:path";
import { settleAll } from "../../process/attempts.ts";
import { isOnOverlay, isolateFiles, ownFolder } from "../machine/filesystem.ts";
import { Sandbox } from "../machine/sandbox.ts";
import { statePath } from "../state.ts";
import { run } from "../support/run.ts";
import type { Topology } from "../topology.ts";
import { importImage, startContainerd } from "./node.ts";

const ROOT = "/var/lib/containerd";
const DATABASES = "io.containerd.*/*.db";

/** Returns once containerd runs on each node, and has the images. */
export async function startRuntimes(
  nodes: readonly Sandbox[],
  archives: readonly string[],
  topology: Topology,
): Promise<void> {
  // There each node's disk is a file system of its own, and no link can lead out of it.
  if (isOnOverlay(statePath())) {
    await settleAll(nodes.map((node) => startWith(node, archives)));
    return;
  }
  const stock = new Sandbox("stock");
  await stock.create();
  await isolateFiles(stock, topology);
  await startWith(stock, archives);
  await stock.destroy();
  await settleAll(
    nodes.map(async (node) => {
      await share(ownFolder(stock, ROOT), ownFolder(node, ROOT));
      await startContainerd(node);
    }),
  );
  rmSync(stock.path(), { recursive: true });
}

async function startWith(node: Sandbox, archives: readonly string[]): Promise<void> {
  await startContainerd(node);
  for (const archive of archives) await importImage(node, archive);
}

async function share(from: string, to: string): Promise<void> {
  await run(["cp", "--archive", "--link", `${from}/.`, to]);
  for (const database of globSync(DATABASES, { cwd: from })) {
    rmSync(join(to, database));
    copyFileSync(join(from, database), join(to, database));
  }
}
