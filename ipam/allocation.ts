/**
 * Allocation gets a holder its leases. It takes no lock, though other Servers allocate at the same time, even for
 * the same holder: it creates a lease, and tries again if that lost a race.
 */
import { isReserved } from "../kube/resources/reserve.ts";
import type { Want } from "../link/protocol/model.ts";
import { type Family, familyOf, type Prefix } from "../link/wire/ip/address.ts";
import { settleAll } from "../process/attempts.ts";
import type { LeaseDatabase } from "./database.ts";
import type { Entitlement } from "./entitlement.ts";
import type { Lease, Owner } from "./lease-cache.ts";
import { place, type Shard } from "./placement.ts";
import { type Demand, demandFor, exhausted, nothingToGrant, type Source } from "./pools.ts";
import { recallable, recallWithin } from "./recall.ts";
import { Refusal } from "./refusal.ts";
import { type Rests, WHY_RESTING } from "./rests.ts";

/** One request may lose this many races before the Client is told to ask again. */
const MAX_LOSSES = 16;
/** A pool is called full only after this long, so that a release at another Server, or a lost race, can clear. */
const FULL_POOL_GRACE_MS = 250;

/** Gets prefixes from the pools that an external DHCPv6 server owns. */
export interface ExternalAllocator {
  /** Tries the sources in order. If `exact`, a prefix of another length is refused. */
  obtain(
    owner: Owner,
    sources: readonly Source[],
    exact: boolean,
    isResting: (offer: Prefix) => boolean,
  ): Promise<Prefix>;
}

export interface AllocationRequest extends Entitlement {
  readonly owner: Owner;
  readonly wants: readonly Want[];
  readonly shard: Shard;
  readonly rests: Rests;
  /** Needed if any of the pools is an external server's. */
  readonly dhcp?: ExternalAllocator;
}

interface Allocation extends AllocationRequest {
  /** Whether resting addresses are barred. Unset until one is about to be used, since it takes a live read. */
  barsResting?: boolean;
}

/**
 * A `Refusal` takes back what this call created. Other errors do not: another Server may be granting the
 * same leases, and the Client will either ask again or release.
 */
export async function allocate(database: LeaseDatabase, request: AllocationRequest): Promise<Lease[]> {
  const { owner, wants, pools, tenant } = request;
  const { leaseCache } = database;
  if (leaseCache.ownedBy(owner).some(({ holder }) => holder.pod?.uid !== owner.holder.pod?.uid)) {
    throw new Refusal(`holder ${owner.holder.id} already has leases for something else`);
  }

  const allocation: Allocation = { ...request };
  const created: Lease[] = [];
  try {
    for (let losses = 0; losses <= MAX_LOSSES; losses++) {
      const inactive = leaseCache.ownedBy(owner).filter(({ state }) => state !== "active");
      await settleAll(inactive.map((lease) => database.discard(lease)));
      const demands = wants
        .filter(({ family }) => !activeLease(database, owner, family))
        .flatMap((want) => demandFor(pools, tenant, want) ?? []);
      if (demands.length === 0) {
        const leases = wants.flatMap(({ family }) => activeLease(database, owner, family) ?? []);
        if (leases.length === 0) throw nothingToGrant(pools, tenant, wants);
        // A retried ADD follows its own Release, which another Server may have carried out just now.
        await settleAll(
          leases.filter((lease) => !created.includes(lease)).map((lease) => database.refresh(lease)),
        );
        if (leases.every(({ uid }) => leaseCache.get(uid)?.state === "active")) return leases;
      }
      await settleAll(demands.map((demand) => checkRoom(database, allocation, demand)));
      await settleAll(
        demands.map(async (demand) => created.push(...(await attempt(database, allocation, demand, losses)))),
      );
    }
  } catch (error) {
    if (error instanceof Refusal) await settleAll(created.map((lease) => database.discard(lease)));
    throw error;
  }
  throw new Error(`lost the race for a prefix ${MAX_LOSSES} times`);
}

function activeLease({ leaseCache }: LeaseDatabase, owner: Owner, family: Family): Lease | undefined {
  return leaseCache
    .ownedBy(owner)
    .find(({ state, prefix }) => state === "active" && familyOf(prefix.address) === family);
}

function isRelayed({ sources }: Demand): boolean {
  return sources.some(({ pool }) => pool.dhcp);
}

async function barsResting(allocation: Allocation): Promise<boolean> {
  allocation.barsResting ??= await allocation.rests.areEnforced();
  return allocation.barsResting;
}

function choose(
  { leaseCache }: LeaseDatabase,
  { rests, shard, barsResting }: Allocation,
  { sources }: Demand,
  losses: number,
): Prefix | undefined {
  return barsResting ? rests.place(sources, shard, losses) : place(leaseCache, sources, shard, losses);
}

/**
 * Throws a `Refusal` if the pools are full, even of nodes' reserves. It runs before any lease is created, so that
 * there is seldom one to take back.
 */
async function checkRoom(database: LeaseDatabase, allocation: Allocation, demand: Demand): Promise<void> {
  if (isRelayed(demand)) return;
  const { owner, shard, rests } = allocation;
  const possible = (): boolean =>
    Boolean(activeLease(database, owner, demand.family) ?? choose(database, allocation, demand, 0));
  // The end of a reservation wakes no waiter, hence the second look.
  if ((await database.until(possible, FULL_POOL_GRACE_MS)) || possible()) {
    const choice = choose(database, allocation, demand, 0);
    if (choice && rests.has(choice)) await barsResting(allocation);
    if (possible() || !allocation.barsResting) return;
  }
  const spare = !isReserved(owner.holder) && recallable(database.leaseCache, demand.sources);
  if (spare) return recallWithin(database, spare);
  const full = exhausted(demand);
  const onlyResting = place(database.leaseCache, demand.sources, shard, 0) !== undefined;
  throw onlyResting ? new Refusal(`${full.message} for now: ${WHY_RESTING}`) : full;
}

/** Tries once to create a lease. Returns it, or nothing if the caller should try again. */
async function attempt(
  database: LeaseDatabase,
  allocation: Allocation,
  demand: Demand,
  losses: number,
): Promise<Lease[]> {
  const { leaseCache } = database;
  const { owner, rests } = allocation;
  if (activeLease(database, owner, demand.family)) return [];
  const prefix = isRelayed(demand)
    ? await obtainRelayed(allocation, demand)
    : choose(database, allocation, demand, losses);
  if (!prefix) return [];
  if (allocation.barsResting === undefined && rests.has(prefix)) {
    // The choice may be taken during the read, so the next attempt makes its own.
    await barsResting(allocation);
    return [];
  }
  const predecessor = leaseCache.predecessor(prefix);
  const lease = await database.claim(owner, {
    prefix,
    generation: leaseCache.nextGeneration(prefix, Date.now()),
  });
  if (!lease) return [];
  // These addresses may have had a holder that came and went while the watch was behind.
  const hadHolder = leaseCache.predecessor(prefix) !== predecessor;
  const outranks = lease.generation >= leaseCache.leastGeneration(prefix);
  // With no answer to the read, the lease must not stay for the Client's next request to find.
  if (outranks && !(hadHolder && (await barsResting(allocation).catch(() => true)))) return [lease];
  await database.discard(lease);
  return [];
}

async function obtainRelayed(
  allocation: Allocation,
  { family, sources }: Demand,
): Promise<Prefix | undefined> {
  const { owner, wants, rests, dhcp } = allocation;
  const exact = wants.some((want) => want.family === family && want.length !== undefined);
  const barred = await barsResting(allocation);
  return dhcp?.obtain(owner, sources, exact, (offer) => barred && rests.has(offer));
}
