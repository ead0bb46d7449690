/**
 * This file sums up usage by pool, for the metrics. A pool is a set of AeroPrefixes that can stand in for each
 * other.
 */
import type { AeroPrefix } from "../../api/kinds.ts";
import { readPool } from "../../ipam/pools.ts";
import { type Family, familyOf } from "../../link/wire/ip/address.ts";

export interface PoolUsage {
  /** The pool goes by the first name among its AeroPrefixes. */
  readonly labels: { readonly link: string; readonly family: `ipv${Family}`; readonly pool: string };
  readonly capacity: number;
  readonly available: number;
}

export function poolUsage(prefixes: Iterable<AeroPrefix>): PoolUsage[] {
  const pools = new Map<string, PoolUsage>();
  const byName = [...prefixes].sort((a, b) => a.metadata.name.localeCompare(b.metadata.name));
  for (const prefix of byName) {
    const { name, range, selector, dhcp, closed } = readPool(prefix);
    if (closed) continue;
    const labels = { link: prefix.spec.link, family: `ipv${familyOf(range.address)}`, pool: name } as const;
    const key = JSON.stringify([labels.link, labels.family, selector, dhcp !== undefined]);
    const sum = pools.get(key) ?? { labels, capacity: 0, available: 0 };
    pools.set(key, {
      labels: sum.labels,
      capacity: sum.capacity + (prefix.status?.capacity ?? 0),
      available: sum.available + (prefix.status?.available ?? 0),
    });
  }
  return [...pools.values()];
}
