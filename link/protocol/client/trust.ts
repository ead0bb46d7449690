/**
 * `ClientTrust` ends a Client's direct paths to nodes that are no longer enrolled. Data packets are not
 * signed, and would otherwise keep those paths open.
 */

import type { Millis } from "../../core/timers.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Context } from "../context.ts";
import { isInfraNeighbor } from "../neighbor/neighbor.ts";
import type { NeighborCache } from "../neighbor/neighbor-cache.ts";

/**
 * Ours. After a restart, nothing says who the neighbors in the table are. An honest one has its Server
 * vouch for it again within seconds, as soon as its probes go unanswered.
 */
const UNVOUCHED_LIMIT_MS = 60_000;

export class ClientTrust {
  readonly #context: Context;
  readonly #neighbors: NeighborCache;
  #unvouchedSince = new Map<NodeId, Millis>();

  constructor(context: Context, neighbors: NeighborCache) {
    this.#context = context;
    this.#neighbors = neighbors;
  }

  /** While no Server answers, none can vouch for a neighbor, so only revoked neighbors are removed. */
  review(hasServer: boolean): void {
    const { table, authenticator, keyring, now } = this.#context;
    const isStrict = hasServer && keyring.mode === "required";
    const before = this.#unvouchedSince;
    this.#unvouchedSince = new Map();
    for (const { id } of table.neighbors().filter((neighbor) => !isInfraNeighbor(neighbor))) {
      const since = isStrict && !authenticator.knows(id) ? (before.get(id) ?? now) : undefined;
      if (authenticator.isRevoked(id) || now - (since ?? now) >= UNVOUCHED_LIMIT_MS)
        this.#neighbors.expel(id);
      else if (since !== undefined) this.#unvouchedSince.set(id, since);
    }
  }
}
