/** A plain host of the lab, on which `aeroctl` runs as it would on a laptop. */
import { join } from "node:path";
import type { Cluster } from "../kubernetes/cluster.ts";
import type { Sandbox } from "../machine/sandbox.ts";
import { PROJECT_DIR } from "../support/cache.ts";
import { NODE } from "../support/node.ts";
import { type Command, type Job, start } from "../support/run.ts";
import { waitFor } from "../support/wait.ts";

export interface Joining extends Pick<Job, "stop"> {
  /** Waits until the last thing that it has said matches. */
  says(pattern: RegExp): Promise<RegExpExecArray>;
}

export class PlainHost {
  readonly sandbox: Sandbox;

  constructor(sandbox: Sandbox) {
    this.sandbox = sandbox;
  }

  async publicKey(): Promise<string> {
    return (await this.sandbox.run(aeroctl(["host", "key"]))).trim();
  }

  /** Returns the flags with which it is told to join. The lab's default links have no encryption, so it allows that. */
  async enrol(cluster: Cluster, flags: readonly string[] = []): Promise<string[]> {
    const command = ["host", "enrol", this.sandbox.name, "--public-key", await this.publicKey(), ...flags];
    return (await cluster.aeroctl([...command, "--allow-unencrypted"])).trim().split(" ").slice(2);
  }

  /** `nodeFlags` are for Node.js itself. */
  join(flags: readonly string[], nodeFlags: readonly string[] = []): Joining {
    return this.keepRunning(["join", ...flags], nodeFlags);
  }

  /** A command of `aeroctl` that runs until it is stopped. */
  keepRunning(args: readonly string[], nodeFlags: readonly string[] = []): Joining {
    let last = "nothing";
    const job = start(this.sandbox.enterAttached(aeroctl(args, nodeFlags), "/"), {
      onLine: (line) => {
        if (!line.startsWith("{")) last = line;
      },
    });
    const says = (pattern: RegExp): Promise<RegExpExecArray> =>
      waitFor(
        `${this.sandbox.name} to say ${pattern}`,
        () => pattern.exec(last) ?? Promise.reject(new Error(`it says ${last}`)),
      );
    return { stop: job.stop, says };
  }
}

export function aeroctl(args: readonly string[], nodeFlags: readonly string[] = []): Command {
  return [...NODE, ...nodeFlags, join(PROJECT_DIR, "cli/main.ts"), ...args];
}
