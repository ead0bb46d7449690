/** Where a lab keeps its state. Every checkout and shell on the machine finds the same lab. */
import { once } from "node:events";
import { createServer } from "node:net";
import { join } from "node:path";

/** Names the lab's folder and its cgroup. */
export function labName(): string {
  const suffix = process.env.AEROLINK_LAB;
  if (!suffix) return "aerolink-lab";
  if (!/^[a-z0-9-]{1,24}$/.test(suffix)) {
    throw new Error(`AEROLINK_LAB must be up to 24 of a-z, 0-9 and "-", not ${JSON.stringify(suffix)}`);
  }
  return `aerolink-lab-${suffix}`;
}

/** Not under /run or /var/lib: nodes have their own of those, and must see this folder. */
export function statePath(...parts: string[]): string {
  return join("/var/local", labName(), ...parts);
}

/** Keeps two commands from building or removing the lab at once. */
export async function withLabLock<T>(task: () => Promise<T>): Promise<T> {
  // The kernel frees an abstract socket when its process dies, so this lock is never stale.
  const lock = createServer((socket) => socket.destroy()).listen(`\0${labName()}`);
  try {
    await once(lock, "listening");
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code !== "EADDRINUSE") throw cause;
    throw new Error("Another command is starting or removing the lab; wait for it, or interrupt it", {
      cause,
    });
  }
  try {
    return await task();
  } finally {
    await once(lock.close(), "close");
  }
}
