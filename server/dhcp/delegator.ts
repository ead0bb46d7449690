import type { Metric } from "prom-client";
import type { AeroPrefix } from "../../api/kinds.ts";
import type { ExternalAllocator } from "../../ipam/allocation.ts";
import type { LeaseDatabase } from "../../ipam/database.ts";
import { type Owner, ownerKey } from "../../ipam/lease-cache.ts";
import type { Shard } from "../../ipam/placement.ts";
import { type Pool, readPool, type Source } from "../../ipam/pools.ts";
import { Refusal } from "../../ipam/refusal.ts";
import { WHY_RESTING } from "../../ipam/rests.ts";
import type { WatchCache } from "../../kube/cache/watch-cache.ts";
import { covers, familyLength, formatPrefix, type Prefix } from "../../link/wire/ip/address.ts";
import type { Telemetry } from "../../process/controller.ts";
import { Binding } from "./binding.ts";
import { RelayAgent } from "./relay-agent.ts";
import { Renewer } from "./renewer.ts";

export interface DelegatorOptions extends Telemetry {
  readonly link: string;
  readonly database: LeaseDatabase;
  readonly prefixes: WatchCache<AeroPrefix>;
}

/**
 * The DhcpDelegator serves the pools that an external DHCPv6 server owns, with this Server as its relay agent
 * (draft-templin-aerolink-55 §3.15.3.1). That server decides, and the AeroLeases record what it has decided.
 */
export class DhcpDelegator implements ExternalAllocator {
  readonly #options: DelegatorOptions;
  readonly #agent = new RelayAgent();
  readonly #renewer: Renewer;
  #pools: readonly Pool[] = [];

  constructor(options: DelegatorOptions) {
    const { database, prefixes } = options;
    this.#options = options;
    this.#renewer = new Renewer({ ...options, bindingOf: (lease) => this.#bindingOf(lease, lease.prefix) });
    database.watch.onChange(({ type, object: { metadata } }) => {
      if (type === "deleted") this.#renewer.ended(metadata.uid);
      else this.#track(metadata.uid);
    });
    prefixes.onChange(({ object }) => {
      if (!object.spec.dhcp && this.#pools.length === 0) return;
      this.#pools = [...prefixes.values()].map(readPool).filter(({ dhcp, accepted }) => dhcp && accepted);
      for (const { metadata } of database.watch.values()) this.#track(metadata.uid);
    });
  }

  get metrics(): Metric[] {
    return [this.#agent.messages, this.#agent.drops, this.#renewer.leases];
  }

  configure(shard: Shard): void {
    this.#renewer.configure(shard);
  }

  stop(): void {
    this.#renewer.stop();
    this.#agent.close();
  }

  async obtain(
    owner: Owner,
    sources: readonly Source[],
    exact: boolean,
    isResting: (offer: Prefix) => boolean,
  ): Promise<Prefix> {
    const failures: Error[] = [];
    for (const source of sources) {
      const binding = new Binding(this.#agent, this.#options.link, source.pool, owner);
      try {
        const grant = await binding.obtain(source.length, (offer) =>
          this.#check(owner, source, exact, offer, isResting(offer)),
        );
        return grant.prefix;
      } catch (error) {
        failures.push(error as Error);
      }
    }
    const message = failures.map((failure) => failure.message).join("; ");
    throw failures.every((failure) => failure instanceof Refusal) ? new Refusal(message) : new Error(message);
  }

  /** Asks the prefix's external server, if it has one, whether a lease that has vanished may be made again. */
  async regain(owner: Owner, prefix: Prefix): Promise<void> {
    await this.#bindingOf(owner, prefix)?.extend(prefix);
  }

  #check(owner: Owner, { pool, length }: Source, exact: boolean, offer: Prefix, isResting: boolean): void {
    const offered = `the DHCPv6 server of AeroPrefix ${pool.name} offered ${formatPrefix(offer)}`;
    if (exact && offer.length !== length)
      throw new Refusal(`${offered}, but a /${familyLength({ ...pool.range, length })} was asked for`);
    // It has lost its records, or let a lease run out while it was cut off. Its next offer may be sound.
    const rivals = this.#options.database.leaseCache.rivals(owner, offer);
    const rival = rivals.find((lease) => lease.state === "active" && ownerKey(lease) !== ownerKey(owner));
    if (rival) throw new Error(`${offered}, but AeroLease ${rival.name} holds it`);
    if (isResting) throw new Refusal(`${offered}, but ${WHY_RESTING}`);
  }

  #track(uid: string): void {
    const lease = this.#options.database.leaseCache.get(uid);
    if (lease) this.#renewer.track(lease);
  }

  #bindingOf(owner: Owner, prefix: Prefix): Binding | undefined {
    const pool = this.#pools.find(({ range }) => covers(range, prefix));
    return pool && new Binding(this.#agent, this.#options.link, pool, owner);
  }
}
