/**
 * A `GroupTable` holds multicast soft state: a value for each group and neighbor, which expires unless it is
 * set again.
 */

import type { Timer } from "../../core/timers.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Address } from "../../wire/ip/address.ts";
import type { Context } from "../context.ts";

export interface GroupTableOptions {
  readonly lifetimeMs: number;
  readonly maxEntries: number;
  readonly maxPerNeighbor: (id: NodeId) => number;
  readonly onLapse?: (group: Address) => void;
}

interface Row<Value> {
  readonly group: Address;
  readonly entries: Map<NodeId, { readonly value: Value; readonly expiry: Timer }>;
}

export class GroupTable<Value> {
  readonly #context: Context;
  readonly #options: GroupTableOptions;
  readonly #rows = new Map<string, Row<Value>>();
  readonly #countByNeighbor = new Map<NodeId, number>();
  #count = 0;

  constructor(context: Context, options: GroupTableOptions) {
    this.#context = context;
    this.#options = options;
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
    const { lifetimeMs, maxEntries, maxPerNeighbor, onLapse } = this.#options;
    const row = this.#row(group) ?? { group, entries: new Map() };
    const old = row.entries.get(id);
    if (!old && (this.#count >= maxEntries || (this.#countByNeighbor.get(id) ?? 0) >= maxPerNeighbor(id))) {
      this.#context.drop("limit");
      return false;
    }
    if (old) old.expiry.cancel();
    else this.#tally(id, 1);
    const expiry = this.#context.after(lifetimeMs, () => {
      this.delete(group, id);
      onLapse?.(group);
    });
    row.entries.set(id, { value, expiry });
    this.#rows.set(group.toString(16), row);
    return true;
  }

  /** Returns whether there was an entry. */
  delete(group: Address, id: NodeId): boolean {
    const row = this.#row(group);
    const old = row?.entries.get(id);
    if (!row || !old) return false;
    old.expiry.cancel();
    row.entries.delete(id);
    if (row.entries.size === 0) this.#rows.delete(group.toString(16));
    this.#tally(id, -1);
    return true;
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
