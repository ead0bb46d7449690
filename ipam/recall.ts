/** Nodes' reserves give way to every other holder. These functions take back those that are in somebody's way. */
import { randomInt } from "node:crypto";
import { isReserved } from "../kube/resources/reserve.ts";
import { covers, type Prefix, prefixKey, prefixOf } from "../link/wire/ip/address.ts";
import { settleAll } from "../process/attempts.ts";
import type { LeaseDatabase } from "./database.ts";
import type { Lease, LeaseCache } from "./lease-cache.ts";
import type { Source } from "./pools.ts";

/** Frees the prefix, if nothing but reserves has any of it. */
export async function recallWithin(database: LeaseDatabase, prefix: Prefix): Promise<void> {
  await settleAll(sparesWithin(database.leaseCache, prefix).map((lease) => database.recall(lease)));
}

/** A block of one of the sources that only reserves keep from being free. */
export function recallable(leaseCache: LeaseCache, sources: readonly Source[]): Prefix | undefined {
  for (const { pool, length } of sources) {
    const blocks = leaseCache
      .reserves()
      .filter(({ prefix }) => covers(pool.range, prefix))
      .map(({ prefix }) => prefixOf(prefix.address, Math.min(length, prefix.length)));
    const distinct = [...new Map(blocks.map((block) => [prefixKey(block), block])).values()];
    const candidates = distinct.filter((block) => sparesWithin(leaseCache, block).length > 0);
    // At random, so that requests that arrive together do not all free the same one.
    if (candidates.length > 0) return candidates[randomInt(candidates.length)];
  }
  return undefined;
}

/** The leases that overlap the prefix, or none unless all are reserves that no pod is known to use. */
function sparesWithin(leaseCache: LeaseCache, prefix: Prefix): Lease[] {
  const leases = leaseCache.overlapping(prefix);
  return leases.every(({ holder, takenBy }) => isReserved(holder) && !takenBy) ? leases : [];
}
