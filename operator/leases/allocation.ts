/** Getting a holder its leases, while other Servers do the same for others, or for this very holder. */
import type { Want } from "../../link/roles/model.ts";
import { type Family, familyOf } from "../../link/wire/address.ts";
import type { DhcpDelegator } from "../dhcp/delegator.ts";
import type { Entitlement } from "./admission.ts";
import type { LeaseDatabase } from "./database.ts";
import type { Lease, Owner } from "./ledger.ts";
import { type Lane, place } from "./placement.ts";
import { type Demand, demandFor, exhausted, nothingToGrant } from "./pools.ts";
import { Refusal } from "./refusal.ts";

/** Races that one request may lose before the Client is told to ask again. */
const MAX_LOSSES = 16;
/** Before a pool is called full: time for a release at another Server, or a lost race, to clear. */
const FULL_POOL_GRACE_MS = 250;

export interface AllocationRequest extends Entitlement {
  readonly owner: Owner;
  readonly wants: readonly Want[];
  readonly lane: Lane;
  /** Needed if any of the pools is a stock server's. */
  readonly dhcp?: DhcpDelegator;
}

/**
 * A `Refusal` takes back what this call created. Other errors do not: another Server may be granting the
 * same leases, and the Client will either ask again or release.
 */
export async function allocate(database: LeaseDatabase, request: AllocationRequest): Promise<Lease[]> {
  const { owner, wants, pools, tenant } = request;
  const { ledger } = database;
  if (ledger.ownedBy(owner).some(({ holder }) => holder.pod?.uid !== owner.holder.pod?.uid)) {
    throw new Refusal(`holder ${owner.holder.id} already has leases for something else`);
  }

  const created: Lease[] = [];
  try {
    for (let losses = 0; losses <= MAX_LOSSES; losses++) {
      const voided = ledger.ownedBy(owner).filter(({ state }) => state !== "standing");
      await all(voided.map((lease) => database.discard(lease)));
      const demands = wants
        .filter(({ family }) => !standing(database, owner, family))
        .flatMap((want) => demandFor(pools, tenant, want) ?? []);
      if (demands.length === 0) {
        const leases = wants.flatMap(({ family }) => standing(database, owner, family) ?? []);
        if (leases.length === 0) throw nothingToGrant(pools, tenant, wants);
        // A retried ADD follows its own Release, which another Server may have carried out just now.
        await all(leases.filter((lease) => !created.includes(lease)).map((lease) => database.refresh(lease)));
        if (leases.every(({ uid }) => ledger.get(uid)?.state === "standing")) return leases;
      }
      await all(demands.map((demand) => checkRoom(database, request, demand)));
      await all(
        demands.map(async (demand) => created.push(...(await attempt(database, request, demand, losses)))),
      );
    }
  } catch (error) {
    if (error instanceof Refusal) await all(created.map((lease) => database.discard(lease)));
    throw error;
  }
  throw new Error(`lost the race for a prefix ${MAX_LOSSES} times`);
}

function standing({ ledger }: LeaseDatabase, owner: Owner, family: Family): Lease | undefined {
  return ledger
    .ownedBy(owner)
    .find(({ state, prefix }) => state === "standing" && familyOf(prefix.address) === family);
}

function isRelayed({ sources }: Demand): boolean {
  return sources.some(({ pool }) => pool.dhcp);
}

/** Comes before any write, so that a full pool seldom leaves anything to take back. */
async function checkRoom(
  database: LeaseDatabase,
  { owner, lane }: AllocationRequest,
  demand: Demand,
): Promise<void> {
  if (isRelayed(demand)) return;
  const possible = (): boolean =>
    Boolean(standing(database, owner, demand.family) ?? place(database.ledger, demand.sources, lane, 0));
  // The end of a reservation wakes no waiter, hence the second look.
  if (!(await database.until(possible, FULL_POOL_GRACE_MS)) && !possible()) throw exhausted(demand);
}

/** The lease that it created, if any. */
async function attempt(
  database: LeaseDatabase,
  { owner, wants, lane, dhcp }: AllocationRequest,
  demand: Demand,
  losses: number,
): Promise<Lease[]> {
  const { ledger } = database;
  const { family, sources } = demand;
  if (standing(database, owner, family)) return [];
  const exact = wants.some((want) => want.family === family && want.length !== undefined);
  const prefix = isRelayed(demand)
    ? await dhcp?.obtain(owner, sources, exact)
    : place(ledger, sources, lane, losses);
  if (!prefix) return [];
  const lease = await database.claim(owner, {
    prefix,
    generation: ledger.nextGeneration(prefix, Date.now()),
  });
  if (!lease) return [];
  if (lease.generation >= ledger.leastGeneration(prefix)) return [lease];
  // These addresses had a holder that came and went while the watch was behind.
  await database.discard(lease);
  return [];
}

/** Like `Promise.all`, but leaves no write running when it rejects. */
async function all(tasks: readonly Promise<unknown>[]): Promise<void> {
  await Promise.allSettled(tasks);
  await Promise.all(tasks);
}
