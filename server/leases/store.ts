import { AERO_LEASES, type AeroClient } from "../../api/kinds.ts";
import { type ApiObject, isTerminating } from "../../api/object.ts";
import { allocate } from "../../ipam/allocation.ts";
import { LeaseDatabase } from "../../ipam/database.ts";
import { findActive, type Lease, ownerKey } from "../../ipam/lease-cache.ts";
import type { Shard } from "../../ipam/placement.ts";
import { Refusal } from "../../ipam/refusal.ts";
import { recordRests } from "../../ipam/rest-record.ts";
import { Rests } from "../../ipam/rests.ts";
import { WatchCache, whyNotListed } from "../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { messageOf } from "../../kube/client/errors.ts";
import type { Delegation, LeaseAnswer, LeaseStore, Requester, Want } from "../../link/protocol/model.ts";
import { type Family, familyOf, type Prefix } from "../../link/wire/ip/address.ts";
import { Controller, type Telemetry } from "../../process/controller.ts";
import { KeyedQueue, type QueueLimits } from "../../process/keyed-queue.ts";
import { DhcpDelegator } from "../dhcp/delegator.ts";
import { Admission, type AdmissionSettings, UnknownSender } from "./admission.ts";
import { Claims } from "./claims.ts";
import { renew } from "./renewal.ts";
import { Restorer } from "./restorer.ts";

/** These limit the requests that need the API server. A renewal that the cache can answer does not queue. */
const QUEUE_LIMITS: QueueLimits = { owner: "the Server", running: 16, waiting: 4_096, waitMs: 10_000 };
/** Nothing announces that a rest is over, or that another Server has left a deletion undone. */
const SWEEP_INTERVAL_MS = 2_000;

export interface StoreOptions extends Telemetry {
  readonly api: ApiClient;
  readonly link: string;
  /** That lease has left the database for good: stop routing it. */
  onRevoked(holderId: string, prefix: Prefix): void;
}

/** What the store needs from the AeroLink. */
export interface StoreSettings extends AdmissionSettings {
  readonly shard: Shard;
}

/**
 * The ApiLeaseStore answers a Server's requests to allocate, renew and release prefixes, and keeps the results as
 * AeroLeases. Every Server of a link runs one, and they share no state but the Kubernetes API.
 */
export class ApiLeaseStore implements LeaseStore {
  readonly clients: Admission["clients"];
  readonly prefixes: Admission["prefixes"];
  readonly dhcp: DhcpDelegator;
  readonly #options: StoreOptions;
  readonly #queue = new KeyedQueue(QUEUE_LIMITS);
  readonly #admission: Admission;
  readonly #database: LeaseDatabase;
  readonly #restorer: Restorer;
  readonly #claims: Claims;
  readonly #rests: Rests;
  #settings: StoreSettings | undefined;
  #sweeper: Controller | undefined;

  constructor(options: StoreOptions) {
    const { api, link, log } = options;
    this.#options = options;
    this.#admission = new Admission(api, link, log);
    this.clients = this.#admission.clients;
    this.prefixes = this.#admission.prefixes;
    const watch = new WatchCache(api, AERO_LEASES, {
      log,
      fieldSelector: `spec.link=${link}`,
      trim: ({ status: _, ...rest }) => rest,
    });
    this.#database = new LeaseDatabase({ api, link, watch, onEnded: (lease) => this.#restorer.ended(lease) });
    this.#claims = new Claims({ ...options, leaseCache: this.#database.leaseCache });
    this.#rests = new Rests(api, this.#database.leaseCache, () => this.prefixes.values());
    this.dhcp = new DhcpDelegator({ ...options, database: this.#database, prefixes: this.prefixes });
    this.#restorer = new Restorer({
      ...options,
      leaseCache: this.#database.leaseCache,
      restore: (lease) =>
        this.#queue.run(ownerKey(lease), async () => {
          await this.#admission.readClient(lease.client);
          await this.#admission.checkHost(lease, [lease.prefix]);
          return renew(this.#database, this.#admission, this.dhcp, lease, lease.prefix);
        }),
      onRevoked: ({ holder, prefix }) => options.onRevoked(holder.id, prefix),
    });
  }

  /** The AeroClients that stand for hosts outside the cluster. */
  hosts(): AeroClient[] {
    return [...this.clients.values().filter((client) => !client.spec.node && !isTerminating(client))];
  }

  /** Resolves once the caches are synced, however long that takes. */
  async start(): Promise<void> {
    this.#sweeper = new Controller(this.#options, {
      name: "lease-sweep",
      intervalMs: SWEEP_INTERVAL_MS,
      reconcile: () => this.#sweep(),
    });
    await Promise.all(Object.values(this.#caches).map((cache) => cache.start()));
    this.#rests.markSynced();
  }

  async stop(): Promise<void> {
    // Writes under way are not awaited, since they may hang on an API outage.
    void this.#sweeper?.stop();
    this.#restorer.stop();
    this.dhcp.stop();
    await Promise.all(Object.values(this.#caches).map((cache) => cache.stop()));
  }

  configure(settings: StoreSettings): void {
    this.#settings = settings;
    this.dhcp.configure(settings.shard);
  }

  /** An outage after the first sync leaves it ready: renewals go on from the cache. */
  whyNotReady(): string | undefined {
    return whyNotListed(this.#caches);
  }

  allocate(requester: Requester, wants: readonly Want[]): Promise<LeaseAnswer> {
    return this.#answer(requester, "refused", async ({ shard }) => {
      checkFamilies(wants.map(({ family }) => family));
      await this.#admission.checkHost(requester, wants);
      if (requester.holder.claim) return this.#claims.take(requester);
      const entitlement = await this.#admission.entitle(requester);
      const request = { ...entitlement, owner: requester, wants, shard, rests: this.#rests, dhcp: this.dhcp };
      return serve(await allocate(this.#database, request));
    });
  }

  async confirm(requester: Requester, prefixes: readonly Prefix[]): Promise<LeaseAnswer> {
    if (this.#settings && this.#admission.recognizes(requester, this.#settings)) {
      const delegations = this.#cached(requester, prefixes);
      if (delegations) return { kind: "granted", delegations };
    }
    return this.#answer(requester, "unavailable", async () => {
      checkFamilies(prefixes.map(({ address }) => familyOf(address)));
      await this.#admission.checkHost(requester, prefixes);
      if (requester.holder.claim) return this.#claims.confirm(requester, prefixes);
      const leases: Lease[] = [];
      for (const prefix of prefixes)
        leases.push(await renew(this.#database, this.#admission, this.dhcp, requester, prefix));
      return serve(leases);
    });
  }

  release(requester: Requester): Promise<LeaseAnswer> {
    return this.#answer(requester, "unavailable", async () => {
      await this.#claims.release(requester);
      this.#restorer.release(requester);
      // Leases that another Server has only just granted may not be in the cache yet.
      const cached = this.#database.leaseCache.ownedBy(requester);
      const servedHere = cached.some(({ servedAt }) => servedAt !== undefined);
      for (const lease of cached) lease.servedAt = undefined; // Never restore it, even if what follows fails.
      const leases = servedHere ? cached : await this.#database.search(requester);
      const { api, link } = this.#options;
      await recordRests(
        api,
        link,
        leases.map(({ prefix }) => prefix),
        this.prefixes.values(),
      );
      await Promise.all(leases.map((lease) => this.#database.discard(lease)));
      return [];
    });
  }

  #cached(requester: Requester, prefixes: readonly Prefix[]): Delegation[] | undefined {
    if (requester.holder.claim) return this.#claims.cached(requester, prefixes);
    const leases = prefixes.map((prefix) => findActive(this.#database.leaseCache, requester, prefix));
    return leases.every((lease) => lease !== undefined) ? serve(leases) : undefined;
  }

  get #caches(): Record<string, Pick<WatchCache<ApiObject>, "start" | "stop" | "synced" | "failure">> {
    return {
      AeroClients: this.clients,
      AeroPrefixes: this.prefixes,
      AeroLeases: this.#database.watch,
      AeroClaims: this.#claims.cache,
    };
  }

  /**
   * An AeroClient can be missing or out of date for a moment. Refusing a renewal for that would cost a
   * running pod its prefixes, so each caller says what an unknown sender is told.
   */
  async #answer(
    requester: Requester,
    toUnknownSender: "refused" | "unavailable",
    work: (settings: StoreSettings) => Promise<Delegation[]>,
  ): Promise<LeaseAnswer> {
    const settings = this.#settings;
    const notReady = this.whyNotReady();
    if (notReady || !settings)
      return { kind: "unavailable", message: notReady ?? "waiting for the AeroLink" };
    try {
      return await this.#queue.run(ownerKey(requester), async () => {
        await this.#admission.checkSender(requester, settings);
        return { kind: "granted", delegations: await work(settings) };
      });
    } catch (error) {
      if (error instanceof UnknownSender) return { kind: toUnknownSender, message: error.message };
      return { kind: error instanceof Refusal ? "refused" : "unavailable", message: messageOf(error) };
    }
  }

  /** Ends the rests that are over, and finishes the deletions that a crash or an outage left half done. */
  async #sweep(): Promise<void> {
    const { leaseCache } = this.#database;
    leaseCache.expire(Date.now());
    for (const lease of leaseCache.inactive()) {
      await this.#database.discard(lease).catch((error: unknown) => {
        this.#options.log.warn(
          { lease: lease.name, cause: messageOf(error) },
          "cannot delete an inactive lease",
        );
      });
    }
  }
}

function checkFamilies(families: readonly Family[]): void {
  if (families.length === 0) throw new Refusal("the request asks for no prefix");
  if (new Set(families).size < families.length)
    throw new Refusal("a holder can have one prefix of each family");
}

function serve(leases: readonly Lease[]): Delegation[] {
  for (const lease of leases) lease.servedAt = Date.now();
  return leases.map(({ prefix, generation }) => ({ prefix, generation }));
}
