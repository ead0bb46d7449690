/**
 * `Listeners` records which of a Client's pods listen to which groups, from their IGMP and MLD reports. Each
 * reporter is tracked by itself (RFC 3376 §A.2), so a leave takes effect at once, with no round of queries.
 */

import type { Millis } from "../../core/timers.ts";
import { type Address, familyOf } from "../../wire/ip/address.ts";
import type { GroupRecord } from "../../wire/ip/membership.ts";
import { isRoutedGroup } from "../../wire/ip/multicast-address.ts";
import type { Context } from "../context.ts";

// Ours.
export const MAX_GROUPS_PER_CLIENT = 1024;
const MAX_MEMBERSHIPS_PER_POD = 256;
const MAX_SOURCES = 64;

/** One host's interest in one group. A pod has several hosts if it has guests. */
interface Membership {
  readonly group: Address;
  readonly ifindex: number;
  /** Whether `sources` are the only ones wanted, or the only ones not. */
  readonly mode: "include" | "exclude";
  readonly sources: readonly Address[];
  readonly heardAt: Millis;
}

export class Listeners {
  readonly #context: Context;
  readonly #onChange: (group: Address) => void;
  /** By group, then by pod and reporter. */
  readonly #groups = new Map<string, Map<string, Membership>>();
  readonly #countByPod = new Map<number, number>();

  /** `onChange` hears of a group's first listener, and of its last one's leaving. */
  constructor(context: Context, onChange: (group: Address) => void) {
    this.#context = context;
    this.#onChange = onChange;
  }

  groups(): Address[] {
    return Array.from(this.#groups.keys(), (key) => BigInt(`0x${key}`));
  }

  has(group: Address): boolean {
    return this.#groups.has(group.toString(16));
  }

  /** The pods that want this source's packets for the group. */
  of(group: Address, source: Address): Set<number> {
    const pods = new Set<number>();
    for (const { ifindex, mode, sources } of this.#groups.get(group.toString(16))?.values() ?? []) {
      if (sources.includes(source) === (mode === "include")) pods.add(ifindex);
    }
    return pods;
  }

  hear(ifindex: number, reporter: Address, record: GroupRecord): void {
    const { group } = record;
    if (!isRoutedGroup(group) || familyOf(group) !== familyOf(reporter)) return;
    const key = `${ifindex} ${reporter.toString(16)}`;
    const members = this.#groups.get(group.toString(16));
    const known = members?.get(key);
    const filter = amend(known ?? { mode: "include", sources: [] }, record);
    if (filter.mode === "include" && filter.sources.length === 0) {
      if (known) this.#delete(key, known);
      return;
    }

    const count = (this.#countByPod.get(ifindex) ?? 0) + (known ? 0 : 1);
    if (count > MAX_MEMBERSHIPS_PER_POD || (!members && this.#groups.size >= MAX_GROUPS_PER_CLIENT)) {
      return void this.#context.drop("limit");
    }
    // A filter that is too long to keep lets everything through, and the host applies it itself.
    const kept = filter.sources.length > MAX_SOURCES ? ({ mode: "exclude", sources: [] } as const) : filter;
    const membership = { group, ifindex, ...kept, heardAt: this.#context.now };
    this.#countByPod.set(ifindex, count);
    this.#groups.set(group.toString(16), (members ?? new Map()).set(key, membership));
    if (!members) this.#onChange(group);
  }

  forget(matches: (membership: Pick<Membership, "ifindex" | "heardAt">) => boolean): void {
    for (const members of this.#groups.values()) {
      for (const [key, membership] of members) if (matches(membership)) this.#delete(key, membership);
    }
  }

  #delete(key: string, { group, ifindex }: Membership): void {
    const left = (this.#countByPod.get(ifindex) ?? 0) - 1;
    if (left > 0) this.#countByPod.set(ifindex, left);
    else this.#countByPod.delete(ifindex);
    const members = this.#groups.get(group.toString(16));
    members?.delete(key);
    if (members?.size !== 0) return;
    this.#groups.delete(group.toString(16));
    this.#onChange(group);
  }
}

type Filter = Pick<Membership, "mode" | "sources">;

function amend({ mode, sources }: Filter, record: GroupRecord): Filter {
  if (record.change === "include" || record.change === "exclude") {
    return { mode: record.change, sources: record.sources };
  }
  const others = sources.filter((source) => !record.sources.includes(source));
  const lengthens = (record.change === "allow") === (mode === "include");
  return { mode, sources: lengthens ? [...others, ...record.sources] : others };
}
