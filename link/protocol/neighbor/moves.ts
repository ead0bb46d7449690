/**
 * A move is a claim's prefix going to a new holder (draft-templin-aerolink-55 §3.19.1, §3.20). An unsolicited
 * NA announces it along the old route: from a Relay to the old Server, from there to the old Client, and from
 * there to that Client's neighbors.
 */

import { aeroAddress, embeddedAddress } from "../../wire/aero/aero-address.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Address, Prefix } from "../../wire/ip/address.ts";
import { PrefixMap } from "../../wire/ip/prefix-map.ts";
import type { Advertisement } from "../../wire/nd/nd.ts";
import { unsolicitedFrom } from "../../wire/nd/nd.ts";
import type { Delegation } from "../model.ts";
import type { RoleContext } from "../role-context.ts";

/** How long packets that are on their way to the old holder are passed on: that of §3.19.4. */
const PASSING_ON_MS = 5_000;
/** Ours. The announcement is repeated because nothing acknowledges it. */
const REPEAT_DELAYS_MS = [20, 200, 1_500];
/** Ours: a lease's end must also reach a Client whose path to us was silent for too short a time to be called down. */
const LATE_DELAYS_MS = [4_000, 6_500, 9_000, 11_500, 14_000];

export interface Move {
  readonly address: Address;
  /** The new holder's generation, or 0 if the sender knows of no new holder. */
  readonly generation: number;
}

/** Nothing for any other advertisement. */
export function moveIn({ solicited, target, options: { generation } }: Advertisement): Move | undefined {
  return solicited || generation === undefined ? undefined : { address: embeddedAddress(target), generation };
}

export function moveMessage({ prefix, generation }: Delegation): Advertisement {
  return unsolicitedFrom(aeroAddress(prefix.address), { generation });
}

export function tellMove(context: RoleContext, to: NodeId, moved: Delegation): void {
  const tell = (): void => context.table.neighbor(to) && context.control.send(to, moveMessage(moved));
  tell();
  const delaysMs = moved.generation === 0 ? [...REPEAT_DELAYS_MS, ...LATE_DELAYS_MS] : REPEAT_DELAYS_MS;
  for (const delayMs of delaysMs) context.after(delayMs, tell);
}

export interface Departure extends Delegation {
  /** At a Server, the old holder, which may pass packets on. At that Client, the Server to pass them to. */
  readonly partner: NodeId;
}

/**
 * `Departures` remembers for a few seconds the prefixes that have just moved away, so that packets in flight
 * can be passed on. There are no more than there were bindings or leases.
 */
export class Departures {
  readonly #context: RoleContext;
  readonly #entries = new PrefixMap<Departure>();

  constructor(context: RoleContext) {
    this.#context = context;
  }

  match(address: Address): Departure | undefined {
    return this.#entries.match(address);
  }

  /** `onEnd` is to take away whatever route has stood in for the prefix meanwhile. */
  add(departure: Departure, onEnd: (prefix: Prefix) => void): void {
    const { prefix } = departure;
    const release = this.#context.table.retain(departure.partner);
    this.#entries.set(prefix, departure);
    this.#context.after(PASSING_ON_MS, () => {
      release();
      if (this.#entries.get(prefix) === departure && this.#entries.delete(prefix)) onEnd(prefix);
    });
  }
}
