/**
 * A pod's further interfaces have routes to their link's ranges, and no default route. When the link gains or
 * loses a range, the running pods' routes follow, or they would send to a new range by `eth0`, to no avail.
 */
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { formatPrefix } from "../../../link/wire/ip/address.ts";
import { CallError } from "../../protocol/methods.ts";
import type { Kernel } from "../host/routing/kernel.ts";
import type { SandboxInterface } from "../state/allocation.ts";
import { Sandbox, type Wiring } from "./sandbox.ts";

/** Where to look for a sandbox whose path was not recorded. */
const NETNS_FOLDER = "/var/run/netns";

export class SecondaryRoutes {
  readonly #kernel: Kernel;
  /** The ranges that each interface was last given. */
  readonly #given = new WeakMap<SandboxInterface, string>();

  constructor(kernel: Kernel) {
    this.#kernel = kernel;
  }

  /** An ADD has made these routes. Until the ranges change, they are the chained plugins' to edit. */
  note(sandbox: SandboxInterface, wiring: Wiring): void {
    this.#given.set(sandbox, rangesOf(wiring));
  }

  follow(sandbox: SandboxInterface, wiring: Wiring): void {
    if (!wiring.reach || this.#given.get(sandbox) === rangesOf(wiring)) return;
    this.note(sandbox, wiring);
    const paths = sandbox.netns
      ? [sandbox.netns]
      : readdirSync(NETNS_FOLDER).map((it) => join(NETNS_FOLDER, it));
    if (!paths.some((path) => this.#syncIn(path, wiring)))
      throw new Error(`no network namespace that the agent can open has the pod's ${wiring.ifname}`);
  }

  #syncIn(path: string, wiring: Wiring): boolean {
    try {
      using candidate = new Sandbox(this.#kernel, path);
      return candidate.syncReach(wiring);
    } catch (error) {
      // It is no network namespace, or no longer one.
      if (error instanceof CallError) return false;
      throw error;
    }
  }
}

function rangesOf({ reach = [] }: Wiring): string {
  return reach.map(formatPrefix).join();
}
