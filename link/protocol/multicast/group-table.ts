/**
 * A `GroupTable` holds multicast soft state: a value for each group and neighbor, which expires unless it is
 * set again.
 */

import type { Timer } from "../../core/timers.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Address } from "../../wire/ip/address.ts";
import type { Context } from "../context.ts";

const MAX_ENTRIES = 65_536; // Ours.

interface Row<Value> {
  readonly group: Address;
  readonly entries: Map<NodeId, { readonly value: Value; readonly expiry: Timer }>;
}

export class GroupTable<Value> {
  readonly #context: Context;
  readonly #lifetimeMs: number;
  readonly #maxPerNeighbor: (id: NodeId) => number;
  readonly #onLapse: ((group: Address) => void) | undefined;
  readonly #rows = new Map<string, Row<Value>>();
  readonly #countByNeighbor = new Map<NodeId, number>();
  #count = 0;

  constructor(
    context: Context,
    lifetimeMs: number,
    maxPerNeighbor: (id: NodeId) => number,
    onLapse?: (group: Address) => void,
  ) {
    this.#context = context;
    this.#lifetimeMs = lifetimeMs;
    this.#maxPerNeighbor = maxPerNeighbor;
    this.#onLapse = onLapse;
  }

  groups(): Address[] {
    return Array.from(this.#rows.values(), ({ group }) => group);
  }

  get(group: Address, id: NodeId): Value | undefined {
    return this.#row(group)?.entries.get(id)?.value;
  }

  entries(group: Address): [NodeId, Value][] {
    return Array.from(this.#row(group)?.entries ?? [], ([id, { value }]) => [id, value]);
  }

  /** Returns false, and counts a drop, if there is no room. */
  set(group: Address, id: NodeId, value: Value): boolean {
    const row = this.#row(group) ?? { group, entries: new Map() };
    const old = row.entries.get(id);
    const isFull =
      this.#count >= MAX_ENTRIES || (this.#countByNeighbor.get(id) ?? 0) >= this.#maxPerNeighbor(id);
    if (!old && isFull) {
      this.#context.drop("limit");
      return false;
    }
    if (old) old.expiry.cancel();
    else this.#tally(id, 1);
    const expiry = this.#context.after(this.#lifetimeMs, () => {
      this.delete(group, id);
      this.#onLapse?.(group);
    });
    row.entries.set(id, { value, expiry });
    this.#rows.set(group.toString(16), row);
    return true;
  }

  delete(group: Address, id: NodeId): void {
    const row = this.#row(group);
    const old = row?.entries.get(id);
    if (!row || !old) return;
    old.expiry.cancel();
    row.entries.delete(id);
    if (row.entries.size === 0) this.#rows.delete(group.toString(16));
    this.#tally(id, -1);
  }

  #row(group: Address): Row<Value> | undefined {
    return this.#rows.get(group.toString(16));
  }

  #tally(id: NodeId, change: 1 | -1): void {
    const count = (this.#countByNeighbor.get(id) ?? 0) + change;
    this.#count += change;
    if (count > 0) this.#countByNeighbor.set(id, count);
    else this.#countByNeighbor.delete(id);
  }
}
