/** These functions say who uses an AeroPrefix's range, and how much of it is left. */

import type { AeroLease, AeroPrefix } from "../../api/kinds.ts";
import { keyOf } from "../../api/object.ts";
import { isReserved } from "../../kube/resources/reserve.ts";
import { delegationLength } from "../../kube/settings/settings.ts";
import {
  covers,
  familyOf,
  fullLength,
  type Prefix,
  parsePrefix,
  prefixKey,
  prefixOf,
} from "../../link/wire/ip/address.ts";

export interface Usage {
  readonly delegationLength: number;
  readonly capacity: number;
  readonly leases: number;
  readonly reserved: number;
  readonly available: number;
}

const MAX_PODS_NAMED = 3;

/** Parsing every lease again for each status update would be most of the operator's work. */
const parsed = new WeakMap<AeroLease, Prefix>();

function prefixOfLease(lease: AeroLease): Prefix {
  const prefix = parsed.get(lease) ?? parsePrefix(lease.spec.prefix);
  parsed.set(lease, prefix);
  return prefix;
}

export function leasesWithin({ spec }: AeroPrefix, leases: readonly AeroLease[]): AeroLease[] {
  const range = parsePrefix(spec.cidr);
  return leases.filter((lease) => lease.spec.link === spec.link && covers(range, prefixOfLease(lease)));
}

/** `leases` must lie within the prefix. */
export function measureUsage(prefix: AeroPrefix, leases: readonly AeroLease[]): Usage {
  const inUse = leases.filter(({ spec }) => !isReserved(spec));
  const range = parsePrefix(prefix.spec.cidr);
  const unit = fullLength(familyOf(range.address), delegationLength(prefix));
  const unitsIn = ({ length }: Prefix): bigint => 1n << BigInt(unit - length);
  // A lease smaller than the unit spoils the whole unit that it lies in, but only once.
  const taken = new Map<string, bigint>();
  for (const { address, length } of inUse.map(prefixOfLease)) {
    const block = prefixOf(address, Math.min(length, unit));
    taken.set(prefixKey(block), unitsIn(block));
  }
  const used = taken.values().reduce((sum, units) => sum + units, 0n);
  return {
    delegationLength: delegationLength(prefix),
    capacity: toCount(unitsIn(range)),
    leases: inUse.length,
    reserved: leases.length - inUse.length,
    available: toCount(unitsIn(range) - used),
  };
}

function toCount(units: bigint): number {
  return Math.max(0, Math.min(Number(units), Number.MAX_SAFE_INTEGER));
}

/** A claim's lease counts: it is kept for the next pod. A reserved one does not, since it gives way. */
export function isPodLease({ spec }: AeroLease): boolean {
  return (spec.pod !== undefined && !isReserved(spec)) || spec.claim !== undefined;
}

/** What a deletion is waiting for. */
export function describeHolders(leases: readonly AeroLease[]): string {
  const pods = [
    ...new Set(
      leases
        .filter(isPodLease)
        .flatMap(({ spec }) =>
          spec.claim ? [`AeroClaim ${keyOf(spec.claim)}`] : spec.pod ? [keyOf(spec.pod)] : [],
        ),
    ),
  ].sort();
  if (pods.length === 0) return "It is being deleted";
  const more = pods.length > MAX_PODS_NAMED ? ` and ${pods.length - MAX_PODS_NAMED} more` : "";
  return `It will be deleted once no pod uses it. In use by ${pods.slice(0, MAX_PODS_NAMED).join(", ")}${more}`;
}
