import { createHash } from "node:crypto";
import { isReserved } from "../kube/resources/reserve.ts";
import type { Delegation, Holder, PodIdentity } from "../link/protocol/model.ts";
import { familyOf, type Prefix, samePrefix } from "../link/wire/ip/address.ts";
import { PrefixTree } from "./prefix-tree.ts";

/**
 * A released prefix rests, with no new holder, for long enough that every neighbor entry for the last one expires.
 */
export const REST_MS = 60_000;
/** Past this many ended leases, the oldest is forgotten early. */
const MAX_ENDED = 100_000;
/** Leases that were created further apart than this did not race, whatever the API servers' clocks say. */
const RACE_WINDOW_MS = 60_000;
const GENERATION_EPOCH_MS = Date.UTC(2020, 0);
const MAX_GENERATION = 2 ** 32 - 1;

/**
 * An owner is a holder together with its Client. The holder's ID means nothing alone, so no node can speak for
 * another's.
 */
export interface Owner {
  readonly client: string;
  readonly holder: Holder;
  /** Set if the owner is a claim, and not a Client's holder. */
  readonly claim?: ClaimIdentity;
}

export type ClaimIdentity = Readonly<Record<"namespace" | "name" | "uid", string>>;

/** No Client has this name, so none can renew or release a claim's own leases. */
export const NO_CLIENT = "";

/** A Lease is an AeroLease as the lease cache holds it, with what this process has concluded about it. */
export interface Lease extends Delegation, Owner {
  /** It changes once, when a reserved lease gets its pod. */
  holder: Holder;
  readonly name: string;
  readonly uid: string;
  /** Its resource version when this process first saw it, which orders it among the database's writes. */
  readonly version: bigint;
  /** By an API server's clock, to the second. */
  readonly createdAt: number;
  /** Someone else has written to it, so its version may be later than its creation's. */
  readonly isRewritten?: boolean;
  /** It is known to have won against every rival, whatever later writes have done to its version. */
  readonly hasWon?: boolean;
  /**
   * `conflicted` means that an earlier lease has these addresses, or serves this holder's family. A lease that is
   * not active never becomes so again.
   */
  state: "active" | "conflicted" | "released";
  /** When this Server last granted or confirmed it. */
  servedAt?: number;
  /** The pod that has taken this reserved lease, as its node has told this Server. */
  takenBy?: PodIdentity;
  /** Somebody has given notice of taking this reserved lease back. */
  isWanted?: boolean;
  /** It was taken back from a reserve, unused, and so needs no rest. */
  isRecalled?: boolean;
}

/** A reservation keeps a prefix from being chosen until its lease reaches the cache. */
export interface Reservation {
  readonly prefix: Prefix;
}

export function claimOwner(claim: ClaimIdentity): Owner {
  const id = createHash("sha256").update(claim.uid).digest("hex").slice(0, 32);
  return { client: NO_CLIENT, holder: { id }, claim };
}

export function ownerKey({ client, holder }: Owner): string {
  return `${holder.id}@${client}`;
}

/**
 * The LeaseCache holds what one Server, or the operator, knows of a link's leases, present and lately ended.
 * It does no I/O, and times are milliseconds since 1970.
 *
 * Of two leases that conflict, the one written first wins. Every Server sees the same writes in
 * the same order, so they agree with no lock. A claim's lease is written again at each move, so it records
 * that it has won, for a Server that starts later. Users, tools and restores write leases again too, and
 * then the time of creation stands in for the version.
 */
export class LeaseCache {
  readonly #leases = new Map<string, Lease>();
  readonly #byOwner = new Map<string, Lease[]>();
  readonly #inactive = new Set<Lease>();
  readonly #reserves = new Set<Lease>();
  /** By uid, oldest first. */
  readonly #ended = new Map<string, { readonly lease: Lease; readonly since: number }>();
  readonly #reservedByLength = new Map<number, number>();
  readonly #taken = new PrefixTree<Lease | Reservation>();
  readonly #takenOrResting = new PrefixTree<Lease | Reservation>();
  readonly #history = new PrefixTree<Lease>();

  get(uid: string): Lease | undefined {
    return this.#leases.get(uid);
  }

  /** Whether that lease is here, or was lately. */
  hasSeen(uid: string): boolean {
    return this.#leases.has(uid) || this.#ended.has(uid);
  }

  ownedBy(owner: Owner): readonly Lease[] {
    return this.#byOwner.get(ownerKey(owner)) ?? [];
  }

  /** Lists the leases that are conflicted or released, but have yet to be deleted. */
  inactive(): Lease[] {
    return [...this.#inactive];
  }

  /** Lists the leases that nodes keep for their next pods. */
  reserves(): Lease[] {
    return [...this.#reserves];
  }

  overlapping(prefix: Prefix): Lease[] {
    return this.#taken.overlapping(prefix).filter((taker) => "uid" in taker);
  }

  /** Lists the leases that conflict with a lease of this prefix for this owner. */
  rivals(owner: Owner, prefix: Prefix): Lease[] {
    const siblings = this.ownedBy(owner).filter(
      (lease) => familyOf(lease.prefix.address) === familyOf(prefix.address),
    );
    return [...new Set([...this.overlapping(prefix), ...siblings])];
  }

  /** Leases may come in any order, as they do from a list. */
  add(lease: Lease): void {
    // An inactive rival counts too: a Server that starts later may not know that it is inactive.
    for (const rival of this.rivals(lease, lease.prefix)) {
      this.invalidate(cameFirst(rival, lease) ? lease : rival, "conflicted");
    }
    if (lease.state !== "active") this.#inactive.add(lease);
    this.#leases.set(lease.uid, lease);
    this.#byOwner.set(ownerKey(lease), [...this.ownedBy(lease), lease]);
    this.#taken.add(lease);
    this.#takenOrResting.add(lease);
    if (isReserved(lease.holder)) this.#reserves.add(lease);
  }

  /** A reserved lease has got its pod. */
  assign(lease: Lease, pod: PodIdentity): void {
    lease.holder = { id: lease.holder.id, pod };
    this.#reserves.delete(lease);
  }

  invalidate(lease: Lease, state: "conflicted" | "released"): void {
    if (lease.state !== "active") return;
    lease.state = state;
    if (this.#leases.has(lease.uid)) this.#inactive.add(lease);
  }

  remove(lease: Lease, now: number): void {
    this.#leases.delete(lease.uid);
    this.#inactive.delete(lease);
    this.#reserves.delete(lease);
    const others = this.ownedBy(lease).filter((other) => other !== lease);
    if (others.length > 0) this.#byOwner.set(ownerKey(lease), others);
    else this.#byOwner.delete(ownerKey(lease));
    this.#taken.delete(lease);
    // A lease that was never in use needs no rest.
    if (lease.state === "conflicted" || lease.isRecalled) this.#takenOrResting.delete(lease);
    if (lease.state !== "conflicted") this.#history.add(lease);
    this.#ended.set(lease.uid, { lease, since: now });
    this.expire(now);
  }

  /** Ends the rests that are over. */
  expire(now: number): void {
    for (const [uid, { lease, since }] of this.#ended) {
      const crowded = this.#ended.size > MAX_ENDED;
      if (!crowded && now - since < REST_MS) return;
      this.#ended.delete(uid);
      this.#takenOrResting.delete(lease);
      // A generation must be remembered until the clock has passed it.
      if (!crowded && lease.generation >= clockGeneration(now)) this.#ended.set(uid, { lease, since: now });
      else this.#history.delete(lease);
    }
  }

  /** Returns the function that ends the reservation. */
  reserve(prefix: Prefix): () => void {
    const reservation: Reservation = { prefix };
    const count = (change: number): unknown =>
      this.#reservedByLength.set(prefix.length, this.reserved(prefix.length) + change);
    this.#taken.add(reservation);
    this.#takenOrResting.add(reservation);
    count(1);
    return () => {
      this.#taken.delete(reservation);
      this.#takenOrResting.delete(reservation);
      count(-1);
    };
  }

  /** How many prefixes of that length are reserved. */
  reserved(length: number): number {
    return this.#reservedByLength.get(length) ?? 0;
  }

  free(range: Prefix, length: number, resting: "skip" | "use"): Generator<Prefix> {
    return (resting === "skip" ? this.#takenOrResting : this.#taken).free(range, length);
  }

  /** The newest of the lately ended leases that had any of these addresses. */
  predecessor(prefix: Prefix): Lease | undefined {
    const newestFirst = (a: Lease, b: Lease): number =>
      b.generation - a.generation || Number(b.version - a.version);
    return this.#history.overlapping(prefix).sort(newestFirst)[0];
  }

  /** The lowest generation that outranks every earlier holder of these addresses. */
  leastGeneration(prefix: Prefix): number {
    return Math.min((this.predecessor(prefix)?.generation ?? 0) + 1, MAX_GENERATION);
  }

  /** The clock stands in for the holders that ended before this Server started. */
  nextGeneration(prefix: Prefix, now: number): number {
    return Math.max(clockGeneration(now), this.leastGeneration(prefix));
  }
}

function cameFirst(a: Lease, b: Lease): boolean {
  const lead = b.createdAt - a.createdAt;
  // This comes first because a lease from an old backup still says that it has won.
  if (Math.abs(lead) > RACE_WINDOW_MS) return lead > 0;
  if (Boolean(a.hasWon) !== Boolean(b.hasWon)) return Boolean(a.hasWon);
  const [older, newer] = a.version < b.version ? [a, b] : [b, a];
  // Within one second nothing tells the order. A loser is rarely there for long enough to be written to.
  const wasFirst =
    newer.createdAt === older.createdAt ? !older.isRewritten : newer.createdAt < older.createdAt;
  return a === (newer.isRewritten && wasFirst ? newer : older);
}

export function clockGeneration(now: number): number {
  return Math.floor((now - GENERATION_EPOCH_MS) / 1000);
}

export function findActive(leaseCache: LeaseCache, owner: Owner, prefix: Prefix): Lease | undefined {
  return leaseCache
    .ownedBy(owner)
    .find((lease) => lease.state === "active" && samePrefix(lease.prefix, prefix));
}
