import { isDeepStrictEqual } from "node:util";
import { Gauge } from "prom-client";
import type { LeaseDatabase } from "../../ipam/database.ts";
import { findActive, type Lease, ownerKey } from "../../ipam/lease-cache.ts";
import type { Shard } from "../../ipam/placement.ts";
import { Refusal } from "../../ipam/refusal.ts";
import { Controller, type Telemetry } from "../../process/controller.ts";
import { messageOf } from "../../process/errors.ts";
import type { Binding, Grant } from "./binding.ts";

/** Two Servers renew each lease independently, so that neither needs to learn that the other has failed. */
const RENEWERS_PER_LEASE = 2;
const MAX_AT_ONCE = 32;
/** How soon a lease is looked at again if its owner has another exchange under way. */
const BUSY_RETRY_MS = 100;
/** A lifetime can be infinite, and a timer cannot. */
const MAX_WAIT_MS = 3_600_000;
const RETRY_MS = 2_000;
/** A lease that was deleted by hand is about to be restored, if its holder is still there. */
const RESTORE_WAIT_MS = 10_000;
/** After this a Release is given up, and the delegation is left to run out. */
const RELEASE_TIMEOUT_MS = 600_000;
const WARNING_INTERVAL_MS = 60_000;

export interface RenewerOptions extends Telemetry {
  readonly database: Pick<LeaseDatabase, "leaseCache" | "discard">;
  /** Returns nothing if no external server owns the lease's range. */
  bindingOf(lease: Lease): Binding | undefined;
}

interface Entry {
  readonly lease: Lease;
  binding: Binding;
  grant?: Grant;
  dueAt: number;
  endedAt?: number;
}

/**
 * The Renewer renews each AeroLease's delegation at the external DHCPv6 server, by that server's T1. It releases
 * the delegation when the AeroLease is deleted, and deletes the AeroLease if the server refuses a renewal.
 */
export class Renewer {
  readonly leases: Gauge = new Gauge({
    name: "aerolink_dhcp_relay_leases",
    help: "Leases that this Server renews at stock DHCPv6 servers",
    labelNames: ["state"],
    registers: [],
    collect: () => this.#count(),
  });
  readonly #options: RenewerOptions;
  readonly #controller: Controller;
  /** By uid: one for each lease in an external server's range, and for each Release still to be made. */
  readonly #entries = new Map<string, Entry>();
  /** These owners have an exchange under way. Each has one at a time, so that a Release cannot overtake the next lease. */
  readonly #busy = new Set<string>();
  #shard: Shard | undefined;
  #warnedAt = -Infinity;

  constructor(options: RenewerOptions) {
    this.#options = options;
    this.#controller = new Controller(options, {
      name: "dhcp-renew",
      concurrency: MAX_AT_ONCE,
      reconcile: (uid) => this.#reconcile(uid),
    });
  }

  configure(shard: Shard): void {
    if (isDeepStrictEqual(shard, this.#shard)) return;
    this.#shard = shard;
    for (const uid of this.#entries.keys()) this.#controller.wake(uid);
  }

  stop(): void {
    void this.#controller.stop();
  }

  /** Call it for a new lease, and for each when the ranges' servers may have changed. */
  track(lease: Lease): void {
    const binding = this.#options.bindingOf(lease);
    const entry = this.#entries.get(lease.uid);
    if (!binding) this.#entries.delete(lease.uid);
    else if (entry) entry.binding = binding;
    else {
      this.#entries.set(lease.uid, { lease, binding, dueAt: 0 });
      this.#controller.wake(lease.uid);
    }
  }

  ended(uid: string): void {
    const entry = this.#entries.get(uid);
    if (!entry) return;
    entry.endedAt = performance.now();
    entry.dueAt = entry.endedAt + (entry.lease.state === "active" ? RESTORE_WAIT_MS : 0);
    this.#controller.wake(uid);
  }

  #isOurs({ lease }: Entry): boolean {
    if (!this.#shard) return false;
    const { index, count } = this.#shard;
    return (Number.parseInt(lease.holder.id.slice(0, 8), 16) + index) % count < RENEWERS_PER_LEASE;
  }

  async #reconcile(uid: string): Promise<void> {
    const entry = this.#entries.get(uid);
    if (!entry) return;
    const { lease, endedAt } = entry;
    const now = performance.now();
    const isOurs = this.#isOurs(entry);
    if (endedAt !== undefined && (!isOurs || now - endedAt > RELEASE_TIMEOUT_MS))
      return void this.#entries.delete(uid);
    // An inactive lease is about to be deleted, which wakes it again.
    if (!isOurs || (endedAt === undefined && lease.state !== "active")) return;
    if (entry.dueAt > now) return this.#controller.wakeAfter(uid, Math.min(entry.dueAt - now, MAX_WAIT_MS));

    const owner = ownerKey(lease);
    if (this.#busy.has(owner)) return this.#controller.wakeAfter(uid, BUSY_RETRY_MS);
    this.#busy.add(owner);
    const exchange = endedAt === undefined ? this.#renew(entry) : this.#release(entry);
    await exchange.catch((error: unknown) => this.#postpone(entry, error));
    this.#busy.delete(owner);
    this.#controller.wake(uid);
  }

  async #renew(entry: Entry): Promise<void> {
    const { database, log } = this.#options;
    const { lease, binding } = entry;
    try {
      entry.grant = await binding.extend(lease.prefix, entry.grant);
      if (entry.endedAt === undefined) entry.dueAt = entry.grant.renewAt;
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      log.warn({ lease: lease.name, cause: error.message }, "ending a lease that its DHCPv6 server refuses");
      await database.discard(lease);
      this.#entries.delete(lease.uid);
    }
  }

  async #release(entry: Entry): Promise<void> {
    const { lease, binding, grant } = entry;
    try {
      if (!findActive(this.#options.database.leaseCache, lease, lease.prefix))
        await binding.release(lease.prefix, grant);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
    }
    this.#entries.delete(lease.uid);
  }

  /**
   * Silence ends no lease, not even one whose lifetime has run out: its pod may be in mid-flow. The failure is not
   * left to the controller, which would log it once for every lease.
   */
  #postpone(entry: Entry, error: unknown): void {
    const now = performance.now();
    entry.dueAt = now + RETRY_MS;
    if (now - this.#warnedAt < WARNING_INTERVAL_MS) return;
    this.#warnedAt = now;
    const details = { lease: entry.lease.name, cause: messageOf(error) };
    this.#options.log.warn(details, "cannot bring a DHCPv6 server up to date; leases stay as they are");
  }

  #count(): void {
    const now = performance.now();
    const counts = { valid: 0, expired: 0, unconfirmed: 0 };
    for (const entry of this.#entries.values()) {
      if (entry.endedAt !== undefined || !this.#isOurs(entry)) continue;
      counts[entry.grant ? (entry.grant.expiresAt > now ? "valid" : "expired") : "unconfirmed"]++;
    }
    for (const [state, count] of Object.entries(counts)) this.leases.set({ state }, count);
  }
}
