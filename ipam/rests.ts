import type { AeroPrefix } from "../api/kinds.ts";
import type { ApiClient } from "../kube/client/client.ts";
import { overlaps, type Prefix } from "../link/wire/ip/address.ts";
import { type LeaseCache, REST_MS } from "./lease-cache.ts";
import { place, type Shard } from "./placement.ts";
import type { Source } from "./pools.ts";
import { policiesExist, recordedRests } from "./rest-record.ts";

export const WHY_RESTING = `a released address rests for ${REST_MS / 1000} s while NetworkPolicies exist, so that no pod inherits another's access`;

/**
 * Rests says which free addresses must not have a new holder yet. A released address rests for a while. With no
 * NetworkPolicy a full pool may cut that short. With one it may not: a node whose agent is down or behind still has
 * the address in its rules, and would give the next holder the last one's access.
 */
export class Rests {
  readonly #api: ApiClient;
  readonly #leaseCache: LeaseCache;
  readonly #pools: () => Iterable<AeroPrefix>;
  #watchedSince = Number.POSITIVE_INFINITY;

  constructor(api: ApiClient, leaseCache: LeaseCache, pools: () => Iterable<AeroPrefix>) {
    this.#api = api;
    this.#leaseCache = leaseCache;
    this.#pools = pools;
  }

  /** From now on, the lease cache hears of every release. */
  markSynced(): void {
    this.#watchedSince = Date.now();
  }

  /** This asks the API server, so call it only when a resting address would otherwise be used. */
  areEnforced(): Promise<boolean> {
    return policiesExist(this.#api);
  }

  /** Whether some of these addresses rest, or may. */
  has(prefix: Prefix): boolean {
    const isFree = (resting: "skip" | "use"): boolean =>
      !this.#leaseCache.free(prefix, prefix.length, resting).next().done;
    return (isFree("use") && !isFree("skip")) || this.#unseen().some((part) => overlaps(part, prefix));
  }

  /** As `place`, but it never chooses an address that rests. */
  place(sources: readonly Source[], shard: Shard, losses: number): Prefix | undefined {
    using reservations = new DisposableStack();
    for (const part of this.#unseen()) reservations.defer(this.#leaseCache.reserve(part));
    return place(this.#leaseCache, sources, shard, losses, "never");
  }

  /** Where addresses may rest whose release the lease cache did not see. */
  #unseen(): Prefix[] {
    const now = Date.now();
    return now < this.#watchedSince + REST_MS ? recordedRests(this.#pools(), now) : [];
  }
}
