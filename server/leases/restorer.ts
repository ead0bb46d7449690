import { type Lease, type LeaseCache, type Owner, ownerKey } from "../../ipam/lease-cache.ts";
import { Refusal } from "../../ipam/refusal.ts";
import { Controller, type Telemetry } from "../../process/controller.ts";

/** A lease that its Client has not renewed here for this long is restored only if the Client asks. */
const IN_USE_MS = 10 * 60_000;
const MAX_AT_ONCE = 8;
/** Caps the controller's back-off, so that leases are back soon after an API outage. */
const RETRY_MS = 2_000;

export interface RestorerOptions extends Telemetry {
  readonly leaseCache: LeaseCache;
  /** Creates the lease again, or throws a `Refusal` if its holder is gone. */
  restore(lease: Lease): Promise<Lease>;
  onRevoked(lease: Lease): void;
}

/** A lease that was deleted while in use. Its prefix stays reserved until it is restored or revoked. */
interface Deleted {
  readonly lease: Lease;
  readonly unreserve: () => void;
}

/**
 * The Restorer decides what the deletion of an AeroLease means. Most are releases. But a lease can also be deleted
 * by hand from under a running pod, which must keep its traffic and its addresses, and then it is created again.
 */
export class Restorer {
  readonly #options: RestorerOptions;
  readonly #controller: Controller;
  /** By name and uid. It has at most one for each lease that this Server serves. */
  readonly #deleted = new Map<string, Deleted>();

  constructor(options: RestorerOptions) {
    this.#options = options;
    this.#controller = new Controller(options, {
      name: "lease-restore",
      concurrency: MAX_AT_ONCE,
      reconcile: (key) => this.#restore(key),
    });
  }

  ended(lease: Lease): void {
    if (lease.state === "conflicted" && lease.servedAt === undefined) return;
    if (lease.state !== "active" || Date.now() - (lease.servedAt ?? 0) > IN_USE_MS) {
      this.#options.onRevoked(lease);
      return;
    }
    const key = `${lease.name}/${lease.uid}`;
    this.#deleted.set(key, { lease, unreserve: this.#options.leaseCache.reserve(lease.prefix) });
    this.#controller.wake(key);
  }

  /** The owner has given up its prefixes, and so also those that wait to be restored. */
  release(owner: Owner): void {
    for (const { lease } of this.#deleted.values()) {
      if (ownerKey(lease) === ownerKey(owner)) this.#options.leaseCache.invalidate(lease, "released");
    }
  }

  stop(): void {
    void this.#controller.stop();
  }

  async #restore(key: string): Promise<void> {
    const { log, restore, onRevoked } = this.#options;
    const deleted = this.#deleted.get(key);
    if (!deleted) return;
    const { lease } = deleted;
    try {
      const restored = await restore(lease);
      restored.servedAt ??= lease.servedAt;
      log.warn({ lease: lease.name }, "restored a lease that was deleted while in use");
    } catch (error) {
      if (!(error instanceof Refusal)) {
        this.#controller.wakeAfter(key, RETRY_MS);
        throw error;
      }
      log.debug({ lease: lease.name, cause: error.message }, "a deleted lease was not restored");
      onRevoked(lease);
    }
    this.#deleted.delete(key);
    deleted.unreserve();
  }
}
