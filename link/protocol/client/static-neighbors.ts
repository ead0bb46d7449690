/**
 * This keeps in the table the prefixes and neighbors that a Client is configured with, and that no Server has told it
 * of: draft-templin-aerolink-55 §3.25 and §3.26.
 */

import { FORWARD_TIME_MS } from "../../core/constants.ts";
import type { Timer } from "../../core/timers.ts";
import { aeroAddress } from "../../wire/aero/aero-address.ts";
import { type Prefix, samePrefix } from "../../wire/ip/address.ts";
import { staticRoute } from "../forwarding/routes.ts";
import { vacate } from "../forwarding/service-routes.ts";
import type { Statics } from "../model.ts";
import { endpointsOf } from "../neighbor/infra-set.ts";
import type { RoleContext } from "../role-context.ts";

/** The kernel lets an idle entry lapse, and here no Server would bring it back. */
const RENEW_INTERVAL_MS = FORWARD_TIME_MS / 3;
const NONE: Statics = { own: [], neighbors: [] };

export class StaticNeighbors {
  readonly #context: RoleContext;
  #statics = NONE;
  #timer: Timer | undefined;

  constructor(context: RoleContext) {
    this.#context = context;
  }

  get own(): readonly Prefix[] {
    return this.#statics.own;
  }

  get isAnyUp(): boolean {
    return this.#statics.neighbors.some(({ id }) => this.#context.monitor.state(id) === "up");
  }

  configure(statics: Statics = NONE): void {
    const kept = prefixesOf(statics);
    for (const prefix of prefixesOf(this.#statics)) {
      if (!kept.some((other) => samePrefix(other, prefix))) vacate(this.#context, prefix);
    }
    this.#statics = statics;
    this.#renew();
    for (const neighbor of statics.neighbors) {
      this.#context.monitor.fix(neighbor.id, endpointsOf(neighbor));
      this.#context.monitor.watch(neighbor.id, aeroAddress(neighbor.prefixes[0]?.address ?? 0n));
    }
  }

  #renew(): void {
    const { table, now } = this.#context;
    const { own, neighbors } = this.#statics;
    for (const prefix of own) table.setRoute(now, { kind: "local", prefix, attachment: { kind: "host" } });
    for (const { id: neighbor, prefixes } of neighbors) {
      for (const prefix of prefixes) table.setRoute(now, staticRoute(prefix, neighbor, { accept: true }));
      for (const source of own) table.setGrant(now, { source, neighbor });
    }
    this.#timer?.cancel();
    if (neighbors.length > 0) this.#timer = this.#context.after(RENEW_INTERVAL_MS, () => this.#renew());
  }
}

function prefixesOf({ own, neighbors }: Statics): Prefix[] {
  return [...own, ...neighbors.flatMap(({ prefixes }) => prefixes)];
}
