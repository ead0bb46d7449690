import type { Logger } from "pino";
import { type Lease, type LeaseCache, type Owner, ownerKey } from "../../ipam/lease-cache.ts";
import { Refusal } from "../../ipam/refusal.ts";
import { messageOf } from "../../kube/client/errors.ts";

/** A lease that its Client has not renewed here for this long is not worth bringing back unasked. */
const IN_USE_MS = 10 * 60_000;
const MAX_HEALING_AT_ONCE = 8;

export interface RestorerOptions {
  readonly leaseCache: LeaseCache;
  readonly log: Logger;
  /** Makes the lease again, or throws a `Refusal` if its holder is gone. */
  restore(lease: Lease): Promise<Lease>;
  onRevoked(lease: Lease): void;
}

interface Orphan {
  readonly lease: Lease;
  readonly unreserve: () => void;
}

/**
 * Decides what the end of a lease means. Most ends are releases. But a lease can also be deleted by hand
 * from under a running pod, which must keep its traffic and its addresses.
 */
export class Restorer {
  readonly #options: RestorerOptions;
  /** At most one for each lease that this Server serves. */
  readonly #orphans = new Set<Orphan>();
  readonly #due = new Set<Orphan>();
  readonly #healing = new Set<Orphan>();

  constructor(options: RestorerOptions) {
    this.#options = options;
  }

  ended(lease: Lease): void {
    if (lease.state === "conflicted" && lease.servedAt === undefined) return;
    if (lease.state !== "active" || Date.now() - (lease.servedAt ?? 0) > IN_USE_MS) {
      this.#options.onRevoked(lease);
      return;
    }
    const orphan = { lease, unreserve: this.#options.leaseCache.reserve(lease.prefix) };
    this.#orphans.add(orphan);
    this.#due.add(orphan);
    // Not yet: this may be one of many changes that a new list brings.
    queueMicrotask(() => this.#work());
  }

  /** The owner has given up its prefixes, those that await healing too. */
  release(owner: Owner): void {
    for (const { lease } of this.#orphans) {
      if (ownerKey(lease) === ownerKey(owner)) this.#options.leaseCache.invalidate(lease, "released");
    }
  }

  /** Tries again those that met API trouble. */
  retry(): void {
    for (const orphan of this.#orphans.difference(this.#healing)) this.#due.add(orphan);
    this.#work();
  }

  #work(): void {
    for (const orphan of this.#due) {
      if (this.#healing.size >= MAX_HEALING_AT_ONCE) return;
      this.#due.delete(orphan);
      this.#healing.add(orphan);
      void this.#heal(orphan).finally(() => {
        this.#healing.delete(orphan);
        this.#work();
      });
    }
  }

  async #heal(orphan: Orphan): Promise<void> {
    const { log, restore, onRevoked } = this.#options;
    const { lease } = orphan;
    try {
      const restored = await restore(lease);
      restored.servedAt ??= lease.servedAt;
      log.warn({ lease: lease.name }, "restored a lease that was deleted while in use");
    } catch (error) {
      const final = error instanceof Refusal;
      log[final ? "debug" : "warn"](
        { lease: lease.name, cause: messageOf(error) },
        "a deleted lease was not restored",
      );
      if (!final) return;
      onRevoked(lease);
    }
    this.#orphans.delete(orphan);
    orphan.unreserve();
  }
}
