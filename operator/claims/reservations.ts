/**
 * Reservations creates the AeroLeases of claims. It competes with the Servers for free prefixes, with the same
 * allocator.
 */

import type { AeroClaim } from "../../api/kinds.ts";
import { allocate } from "../../ipam/allocation.ts";
import { LeaseDatabase } from "../../ipam/database.ts";
import type { Entitlement } from "../../ipam/entitlement.ts";
import { entitlementIn } from "../../ipam/entitlement.ts";
import { claimOwner, findActive, type Owner } from "../../ipam/lease-cache.ts";
import { couldHold, type Pool, readPools } from "../../ipam/pools.ts";
import { recallWithin } from "../../ipam/recall.ts";
import { Refusal } from "../../ipam/refusal.ts";
import { recordRests } from "../../ipam/rest-record.ts";
import { Rests, WHY_RESTING } from "../../ipam/rests.ts";
import type { Want } from "../../link/protocol/model.ts";
import {
  covers,
  familyOf,
  formatPrefix,
  type Prefix,
  parsePrefix,
  samePrefix,
} from "../../link/wire/ip/address.ts";
import type { Context } from "../reconcile/context.ts";
import type { Loan, Roaming } from "./roaming.ts";
import { refused } from "./roaming.ts";
import { restoredPrefixes } from "./saved-prefixes.ts";
import type { Outcome } from "./status.ts";

interface LinkLeases {
  readonly database: LeaseDatabase;
  readonly rests: Rests;
}

const ONLY_SHARD = { index: 0, count: 1 };

export class Reservations {
  readonly #context: Context;
  /** By link, for those that have had a claim. */
  readonly #links = new Map<string, LinkLeases>();

  constructor(context: Context) {
    this.#context = context;
  }

  /** Reserves all of the claim's prefixes, or none. A lease that was deleted by hand is made again. */
  async ensure(claim: AeroClaim, { refusal, loan }: Roaming): Promise<Outcome> {
    const outcome = refusal ? { refusal } : await this.#obtain(claim, loan);
    if ("refusal" in outcome) await this.#drop(claim);
    return outcome;
  }

  async #drop(claim: AeroClaim): Promise<void> {
    const { link } = claim.spec;
    const { database } = this.#leasesOf(link);
    const leases = database.leaseCache.ownedBy(ownerOf(claim));
    await recordRests(
      this.#context.api,
      link,
      leases.map(({ prefix }) => prefix),
    );
    for (const lease of leases) await database.discard(lease);
  }

  async #obtain(claim: AeroClaim, loan: Loan | undefined): Promise<Outcome> {
    const { spec, status } = claim;
    const { database, rests } = this.#leasesOf(spec.link);
    const owner = ownerOf(claim);
    const borrowed = loan?.borrowed ?? [];
    const wanted = spec.prefixes.length > 0 ? spec.prefixes : restoredPrefixes(claim);
    const named = (status?.prefixes?.length ? status.prefixes : wanted).map(parsePrefix);
    const own = named.filter((prefix) => !borrowed.some((it) => samePrefix(it, prefix)));
    const isKept = (prefix: Prefix): boolean => findActive(database.leaseCache, owner, prefix) !== undefined;
    if (!loan && named.length > 0 && named.every(isKept)) return { prefixes: named };

    database.leaseCache.expire(Date.now());
    const entitlement = await this.#entitle(claim);
    const recalled = loan && own.find((prefix) => !poolOf(entitlement, prefix));
    if (recalled)
      return refused("NotGranted", `Cluster ${spec.home} no longer grants ${formatPrefix(recalled)}`);
    const missing = (named.length > 0 ? named : borrowed).filter((prefix) => !isKept(prefix));
    for (const prefix of missing) {
      const barrier = own.includes(prefix) && barrierTo(entitlement, prefix);
      if (!barrier) await recallWithin(database, prefix);
      const obstacle = barrier || rivalFor(database, owner, prefix);
      if (obstacle) return obstacle;
    }
    // A claim that gets its own prefixes back is no new holder of them.
    const isNew = !loan && !status?.prefixes?.length && spec.prefixes.length > 0;
    const resting = isNew && missing.find((prefix) => rests.has(prefix));
    if (resting && (await rests.areEnforced()))
      return refused("Resting", `${formatPrefix(resting)} is not free yet: ${WHY_RESTING}`);
    for (const prefix of missing) await reserve(database, owner, prefix);
    if (named.length > 0) return { prefixes: named };

    const wants = wantsOf(claim, loan, entitlement);
    try {
      const pools = entitlement.pools.filter(({ dhcp }) => !dhcp);
      const request = { ...entitlement, pools, owner, wants, shard: ONLY_SHARD, rests };
      const leases = wants.length > 0 ? await allocate(database, request) : [];
      const prefixes = [...leases.map(({ prefix }) => prefix), ...borrowed];
      return { prefixes: prefixes.sort((a, b) => familyOf(a.address) - familyOf(b.address)) };
    } catch (error) {
      if (error instanceof Refusal) return refused("NoPrefixAvailable", error.message);
      throw error;
    }
  }

  #entitle({ metadata: { namespace = "" }, spec }: AeroClaim): Promise<Entitlement> {
    const { api, cluster } = this.#context;
    const pools = readPools(cluster.prefixes.values().filter((prefix) => prefix.spec.link === spec.link));
    return entitlementIn(api, namespace, pools);
  }

  #leasesOf(link: string): LinkLeases {
    const known = this.#links.get(link);
    if (known) return known;
    const { api, cluster } = this.#context;
    const database = new LeaseDatabase({ api, link, watch: cluster.leases, onEnded: () => {} });
    const rests = new Rests(api, database.leaseCache, () => cluster.prefixes.values());
    rests.markSynced();
    this.#links.set(link, { database, rests });
    return { database, rests };
  }
}

function ownerOf({ metadata: { namespace = "", name, uid } }: AeroClaim): Owner {
  return claimOwner({ namespace, name, uid });
}

function wantsOf({ spec }: AeroClaim, loan: Loan | undefined, { pools }: Entitlement): readonly Want[] {
  if (loan)
    return loan.substitutes.filter(({ family }) =>
      pools.some(({ range }) => familyOf(range.address) === family),
    );
  return [
    { family: 4, length: spec.ipv4PrefixLength },
    { family: 6, length: spec.prefixLength },
  ];
}

async function reserve(database: LeaseDatabase, owner: Owner, prefix: Prefix): Promise<void> {
  const generation = database.leaseCache.nextGeneration(prefix, Date.now());
  // The next try finds the winner in the lease cache.
  if (!(await database.claim(owner, { prefix, generation }))) {
    throw new Error(`lost the race for ${formatPrefix(prefix)}`);
  }
}

function poolOf({ pools }: Entitlement, prefix: Prefix): Pool | undefined {
  return pools.find(({ accepted, range }) => accepted && covers(range, prefix));
}

function barrierTo(entitlement: Entitlement, prefix: Prefix): Outcome | undefined {
  const { pools, tenant } = entitlement;
  const text = formatPrefix(prefix);
  const pool = poolOf(entitlement, prefix);
  if (!pool) {
    const ranges = pools.map(({ range }) => formatPrefix(range)).join(", ") || "it has none";
    const advice = "A peer's prefix must be granted by that peer, and named with spec.home";
    return refused("OutsideLink", `${text} is outside the link's AeroPrefixes (${ranges}). ${advice}`);
  }
  const closed = pool.closed ?? (pool.dhcp && "belongs to a DHCPv6 server");
  if (!closed && couldHold([pool], tenant, prefix)) return undefined;
  const cause = closed ?? `does not select namespace ${tenant?.name}`;
  return refused("NotAllowed", `${text} is in AeroPrefix ${pool.name}, which ${cause}`);
}

function rivalFor({ leaseCache }: LeaseDatabase, owner: Owner, prefix: Prefix): Outcome | undefined {
  const rival = leaseCache.rivals(owner, prefix).find(({ state }) => state === "active");
  // Who has it is for those who may read AeroLeases: it can be another namespace.
  return rival && refused("InUse", `${formatPrefix(prefix)} is in use: see AeroLease ${rival.name}`);
}
