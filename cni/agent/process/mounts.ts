import { readFileSync } from "node:fs";
import { Controller, type Telemetry } from "../../../process/controller.ts";

/** poll(2) on mountinfo announces mounts and unmounts, but not that a mounted folder was deleted or renamed. */
const INTERVAL_MS = 3_000;

/**
 * A MountWatch notices that one of the node's folders has been deleted or renamed. The agent's mount stays with the
 * old folder, so nothing that the agent wrote there would reach the node. Only a new container gets the new one.
 */
export interface MountWatch extends AsyncDisposable {
  /** Resolves with the reason to restart. */
  readonly lost: Promise<Error>;
}

export function watchMounts(
  telemetry: Telemetry,
  mountPoints: readonly string[],
  intervalMs = INTERVAL_MS,
): MountWatch {
  const { promise: lost, resolve } = Promise.withResolvers<Error>();
  const before = readRoots();
  const reconcile = (): void => {
    const now = readRoots();
    const path = mountPoints.find((it) => now.get(it) !== before.get(it));
    if (path)
      resolve(new Error(`the node's folder at ${path} was deleted or moved; restarting to mount it again`));
  };
  const controller = new Controller(telemetry, { name: "mounts", intervalMs, reconcile });
  return { lost, [Symbol.asyncDispose]: () => controller.stop() };
}

/** Each mount's path within its file system, by mount point. The kernel follows renames, and marks a deletion. */
function readRoots(): Map<string | undefined, string | undefined> {
  const lines = readFileSync("/proc/self/mountinfo", "utf8").split("\n");
  return new Map(lines.map((line) => line.split(" ")).map(([, , , root, mountPoint]) => [mountPoint, root]));
}
