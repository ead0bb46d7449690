/**
 * A renewal finds the lease of a prefix that a Client says it holds, and creates the lease again if it has
 * vanished.
 */

import type { LeaseDatabase } from "../../ipam/database.ts";
import { findActive, type Lease, type LeaseCache, type Owner, ownerKey } from "../../ipam/lease-cache.ts";
import { couldHold } from "../../ipam/pools.ts";
import { recallWithin } from "../../ipam/recall.ts";
import { Refusal } from "../../ipam/refusal.ts";
import { isReserved } from "../../kube/resources/reserve.ts";
import { formatPrefix, type Prefix, samePrefix } from "../../link/wire/ip/address.ts";
import type { DhcpDelegator } from "../dhcp/delegator.ts";
import type { Admission } from "./admission.ts";

/** Throws a `Refusal` if the prefix is not the owner's and cannot be again. */
export async function renew(
  database: LeaseDatabase,
  admission: Admission,
  dhcp: DhcpDelegator,
  owner: Owner,
  prefix: Prefix,
): Promise<Lease> {
  const { leaseCache } = database;
  if (!findActive(leaseCache, owner, prefix)) await database.read(prefix);
  const held = findActive(leaseCache, owner, prefix);
  if (held) return held;
  if (isReserved(owner.holder)) throw new Refusal(`${formatPrefix(prefix)} is no longer in reserve`);

  const { pools, tenant } = await admission.entitle(owner);
  if (!couldHold(pools, tenant, prefix)) {
    throw new Refusal(`${formatPrefix(prefix)} has no lease, and is in no AeroPrefix that serves its holder`);
  }
  if (!findActive(leaseCache, owner, prefix)) await recallWithin(database, prefix);
  // Another Server may be restoring it too.
  if (!findActive(leaseCache, owner, prefix)) {
    const generation = generationToRestore(leaseCache, owner, prefix);
    await dhcp.regain(owner, prefix);
    await database.claim(owner, { prefix, generation });
  }
  const restored = findActive(leaseCache, owner, prefix);
  if (!restored) throw new Error(`lost the race to restore the lease of ${formatPrefix(prefix)}`);
  return restored;
}

function generationToRestore(leaseCache: LeaseCache, owner: Owner, prefix: Prefix): number {
  const text = formatPrefix(prefix);
  const rivals = leaseCache.rivals(owner, prefix);
  const winner = rivals.find(({ state }) => state === "active");
  if (winner)
    throw new Refusal(`${text} is no longer leased to its holder: AeroLease ${winner.name} is in its way`);

  const last = rivals.find((rival) => samePrefix(rival.prefix, prefix)) ?? leaseCache.predecessor(prefix);
  const own =
    last && ownerKey(last) === ownerKey(owner) && samePrefix(last.prefix, prefix) ? last : undefined;
  // A Renew can be overtaken by its holder's Release. But a reserve may have been collected as a pod took it.
  if (own?.state === "released" && !isReserved(own.holder)) throw new Refusal(`${text} has been released`);
  if (rivals.length > 0) throw new Error(`a lease in the way of ${text} has yet to be deleted`);
  return own?.generation ?? leaseCache.nextGeneration(prefix, Date.now());
}
