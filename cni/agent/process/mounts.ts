/**
 * Notices that one of the node's folders has been deleted or renamed. The agent's mount stays with the old
 * folder, so nothing that the agent wrote there would reach the node. Only a new container gets the new one.
 */
import { readFile } from "node:fs/promises";
import { setInterval } from "node:timers/promises";

const INTERVAL_MS = 3_000;

/** Rejects once the folder behind one of these mount points has gone from its place. Never resolves. */
export async function watchMounts(mountPoints: readonly string[], intervalMs = INTERVAL_MS): Promise<void> {
  const before = await readRoots();
  for await (const _ of setInterval(intervalMs, undefined, { ref: false })) {
    const now = await readRoots();
    const lost = mountPoints.find((path) => now.get(path) !== before.get(path));
    if (lost)
      throw new Error(`the node's folder at ${lost} was deleted or moved; restarting to mount it again`);
  }
}

/** Each mount's path within its file system, by mount point. The kernel follows renames, and marks a deletion. */
async function readRoots(): Promise<Map<string | undefined, string | undefined>> {
  const lines = (await readFile("/proc/self/mountinfo", "utf8")).split("\n");
  return new Map(lines.map((line) => line.split(" ")).map(([, , , root, mountPoint]) => [mountPoint, root]));
}
