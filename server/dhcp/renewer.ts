/** Keeps the stock server's record of each AeroLease alive, and ends the one when the other ends. */
import type { Logger } from "pino";
import { Gauge } from "prom-client";
import type { LeaseDatabase } from "../../ipam/database.ts";
import { findActive, type Lease, ownerKey } from "../../ipam/lease-cache.ts";
import type { Shard } from "../../ipam/placement.ts";
import { Refusal } from "../../ipam/refusal.ts";
import { messageOf } from "../../kube/client/errors.ts";
import type { Binding, Grant } from "./binding.ts";

/** Each renews on its own, so that neither needs to learn that the other has failed. */
const RENEWERS_PER_LEASE = 2;
const MAX_AT_ONCE = 32;
const ROUND_MS = 500;
const RETRY_MS = 2_000;
/** A lease that was deleted by hand is about to be restored, if its holder is still there. */
const HEALING_MS = 10_000;
/** After this a Release is given up, and the delegation is left to run out. */
const RELEASE_TIMEOUT_MS = 600_000;
const WARNING_INTERVAL_MS = 60_000;

export interface RenewerOptions {
  readonly database: Pick<LeaseDatabase, "leaseCache" | "discard">;
  readonly log: Logger;
  /** Nothing if no stock server owns the lease's range. */
  bindingOf(lease: Lease): Binding | undefined;
}

interface Entry {
  readonly lease: Lease;
  binding: Binding;
  grant?: Grant;
  dueAt: number;
  endedAt?: number;
}

export class Renewer {
  readonly leases: Gauge = new Gauge({
    name: "aerolink_dhcp_relay_leases",
    help: "Leases that this Server renews at stock DHCPv6 servers",
    labelNames: ["state"],
    registers: [],
    collect: () => this.#count(),
  });
  readonly #options: RenewerOptions;
  /** By uid: one for each lease in a stock server's range, and for each Release still to be made. */
  readonly #entries = new Map<string, Entry>();
  /** Owners with an exchange under way. One at a time, so that a Release cannot overtake the next lease. */
  readonly #busy = new Set<string>();
  #shard: Shard | undefined;
  #due: Entry[] = [];
  #rounds: NodeJS.Timeout | undefined;
  #warnedAt = -Infinity;

  constructor(options: RenewerOptions) {
    this.#options = options;
  }

  configure(shard: Shard): void {
    this.#shard = shard;
    this.#rounds ??= setInterval(() => this.#round(), ROUND_MS);
  }

  stop(): void {
    clearInterval(this.#rounds);
    this.#due = [];
  }

  /** For a new lease, and for each when the ranges' servers may have changed. */
  track(lease: Lease): void {
    const binding = this.#options.bindingOf(lease);
    const entry = this.#entries.get(lease.uid);
    if (!binding) this.#entries.delete(lease.uid);
    else if (entry) entry.binding = binding;
    else this.#entries.set(lease.uid, { lease, binding, dueAt: 0 });
  }

  ended(uid: string): void {
    const entry = this.#entries.get(uid);
    if (!entry) return;
    entry.endedAt = performance.now();
    entry.dueAt = entry.endedAt + (entry.lease.state === "active" ? HEALING_MS : 0);
    if (!this.#isOurs(entry)) this.#entries.delete(uid);
  }

  #isOurs({ lease }: Entry): boolean {
    if (!this.#shard) return false;
    const { index, count } = this.#shard;
    return (Number.parseInt(lease.holder.id.slice(0, 8), 16) + index) % count < RENEWERS_PER_LEASE;
  }

  #round(): void {
    const now = performance.now();
    for (const [uid, { endedAt = now }] of this.#entries) {
      if (now - endedAt > RELEASE_TIMEOUT_MS) this.#entries.delete(uid);
    }
    const due = [...this.#entries.values()].filter((entry) => entry.dueAt <= now && this.#isOurs(entry));
    this.#due = due.sort((a, b) => b.dueAt - a.dueAt);
    this.#work();
  }

  #work(): void {
    while (this.#busy.size < MAX_AT_ONCE) {
      const entry = this.#due.pop();
      if (!entry) return;
      const owner = ownerKey(entry.lease);
      if (this.#busy.has(owner) || entry.dueAt > performance.now()) continue;
      this.#busy.add(owner);
      (entry.endedAt === undefined ? this.#renew(entry) : this.#release(entry))
        .catch((error: unknown) => this.#postpone(entry, error))
        .finally(() => {
          this.#busy.delete(owner);
          this.#work();
        });
    }
  }

  async #renew(entry: Entry): Promise<void> {
    const { database, log } = this.#options;
    const { lease, binding } = entry;
    if (lease.state !== "active") return;
    try {
      entry.grant = await binding.extend(lease.prefix, entry.grant);
      if (entry.endedAt === undefined) entry.dueAt = entry.grant.renewAt;
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      log.warn({ lease: lease.name, cause: error.message }, "ending a lease that its DHCPv6 server refuses");
      await database.discard(lease);
      this.#forget(entry);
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
    this.#forget(entry);
  }

  #forget(entry: Entry): void {
    entry.dueAt = Infinity;
    this.#entries.delete(entry.lease.uid);
  }

  /** Silence ends no lease, not even one whose lifetime has run out: its pod may be in mid-flow. */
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
