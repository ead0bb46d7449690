import type { PodIdentity } from "../../../link/protocol/model.ts";
import { type Address, contains, familyOf, type Prefix, prefixOf } from "../../../link/wire/ip/address.ts";
import type { PodAllocation } from "../state/allocation.ts";
import { prefixesOf } from "../state/allocation.ts";

export interface Initiator {
  readonly prefixes: readonly Prefix[];
  /** Set for a pod of this node. Any other is known only by its IPv4 address or its /64. */
  readonly pod?: PodIdentity;
}

/**
 * Initiators tells which pod a flow's source belongs to. It is a snapshot, and gives one object for all addresses
 * of a pod.
 */
export class Initiators {
  readonly #ranges: readonly Prefix[];
  readonly #local: readonly Initiator[];
  readonly #known = new Map<Address, Initiator | undefined>();

  constructor(ranges: readonly Prefix[], allocations: readonly PodAllocation[]) {
    this.#ranges = ranges;
    // A pod that stands by for a claim has the holder's prefixes, and sends nothing.
    const active = allocations.filter(({ sandbox }) => !sandbox.standby);
    this.#local = Array.from(Map.groupBy(active, ({ holder }) => holder.pod.uid).values(), (interfaces) => ({
      pod: interfaces[0]?.holder.pod,
      prefixes: interfaces.flatMap(prefixesOf),
    }));
  }

  /** Nothing for an address outside the ranges. */
  of(source: Address): Initiator | undefined {
    const smallest = prefixOf(source, familyOf(source) === 4 ? 128 : 64);
    if (!this.#known.has(smallest.address)) {
      const holds = (prefixes: readonly Prefix[]): boolean => prefixes.some((it) => contains(it, source));
      const remote = holds(this.#ranges) ? { prefixes: [smallest] } : undefined;
      this.#known.set(smallest.address, this.#local.find(({ prefixes }) => holds(prefixes)) ?? remote);
    }
    return this.#known.get(smallest.address);
  }
}
