/** The lease database in memory: a `LeaseStore` that answers at once. A Server's node adds the delay. */
import {
  familyOf,
  formatPrefix,
  fullLength,
  overlaps,
  samePrefix,
} from "../../../../../link/wire/ip/address.ts";

export class Database {
  delayMs = 5;
  available = true;
  /** By holder id. */
  leases = new Map();
  /** By name: the id of its holder. */
  #claims = new Map();
  #generation = 0;
  #pools;
  #onRevoked;

  constructor(pools, onRevoked) {
    this.#pools = pools;
    this.#onRevoked = onRevoked;
  }

  answer({ operation, requester, wants, prefixes }) {
    if (!this.available) return { kind: "unavailable", message: "the database is away" };
    const lease = this.leases.get(requester.holder.id);
    const own = lease?.client === requester.client ? lease.delegations : undefined;
    if (operation === "allocate" && !own && this.#claims.has(requester.holder.claim))
      return this.#take(requester);
    if (operation === "allocate") return own ? granted(own) : this.#allocate(requester, wants);
    if (operation === "release") {
      if (own) this.delete(requester.holder.id);
      return granted([]);
    }
    const holds = prefixes.every((prefix) => own?.some((held) => samePrefix(held.prefix, prefix)));
    return holds ? granted(own) : { kind: "refused", message: "the lease is gone" };
  }

  delete(holderId) {
    for (const { prefix } of this.leases.get(holderId).delegations) this.#onRevoked(holderId, prefix);
    this.leases.delete(holderId);
  }

  /** The Servers' watches are slow, so none hears of it from here. */
  #take({ client, holder }) {
    const former = this.#claims.get(holder.claim);
    const generation = ++this.#generation;
    const delegations = this.leases.get(former).delegations.map(({ prefix }) => ({ prefix, generation }));
    this.leases.delete(former);
    this.leases.set(holder.id, { client, delegations });
    this.#claims.set(holder.claim, holder.id);
    return granted(delegations);
  }

  /** The lowest free prefixes, so that a released one is reused at once. */
  #allocate({ client, holder }, wants) {
    const taken = [...this.leases.values()].flatMap(({ delegations }) => delegations);
    const delegations = [];
    for (const { family, length = family === 4 ? 32 : 64 } of wants) {
      const pool = this.#pools.find(({ address }) => familyOf(address) === family);
      const prefix = { address: pool.address, length: fullLength(family, length) };
      while (taken.some((other) => overlaps(other.prefix, prefix))) {
        prefix.address += 1n << BigInt(128 - prefix.length);
      }
      if (prefix.length < pool.length || !overlaps(pool, prefix)) {
        return { kind: "refused", message: `${formatPrefix(pool)} has no room for a /${length}` };
      }
      delegations.push({ prefix, generation: ++this.#generation });
    }
    this.leases.set(holder.id, { client, delegations });
    if (holder.claim) this.#claims.set(holder.claim, holder.id);
    return granted(delegations);
  }
}

function granted(delegations) {
  return { kind: "granted", delegations };
}
