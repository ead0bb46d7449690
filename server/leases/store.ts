import { AERO_LEASES, type AeroClient } from "../../api/kinds.ts";
import { type ApiObject, isTerminating } from "../../api/object.ts";
import { allocate } from "../../ipam/allocation.ts";
import { LeaseDatabase } from "../../ipam/database.ts";
import type { Entitlement } from "../../ipam/entitlement.ts";
import { findActive, type Lease, ownerKey } from "../../ipam/lease-cache.ts";
import type { Shard } from "../../ipam/placement.ts";
import { Refusal } from "../../ipam/refusal.ts";
import { recordRests } from "../../ipam/rest-record.ts";
import { Rests } from "../../ipam/rests.ts";
import { WatchCache, whyNotListed } from "../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { isReserved } from "../../kube/resources/reserve.ts";
import type { Delegation, LeaseAnswer, LeaseStore, Requester, Want } from "../../link/protocol/model.ts";
import { type Family, familyOf, type Prefix } from "../../link/wire/ip/address.ts";
import { Controller, type Telemetry } from "../../process/controller.ts";
import { messageOf } from "../../process/errors.ts";
import { KeyedQueue, type QueueLimits } from "../../process/keyed-queue.ts";
import { DhcpDelegator } from "../dhcp/delegator.ts";
import { Admission, type AdmissionSettings, checkForm, UnknownSender } from "./admission.ts";
import { Claims } from "./claims.ts";
import { renew } from "./renewal.ts";
import { Reserves } from "./reserves.ts";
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
  readonly #reserves: Reserves;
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
    this.#reserves = new Reserves({
      ...options,
      database: this.#database,
      admission: this.#admission,
      inTurn: (owner, task) => this.#queue.run(ownerKey(owner), task),
    });
    this.#rests = new Rests(api, this.#database.leaseCache, () => this.prefixes.values());
    this.dhcp = new DhcpDelegator({ ...options, database: this.#database, prefixes: this.prefixes });
    this.#restorer = new Restorer({
      ...options,
      leaseCache: this.#database.leaseCache,
      restore: (lease) =>
        this.#queue.run(ownerKey(lease), async () => {
          await this.#admission.readClient(lease.client);
          await this.#admission.checkHost(lease, [lease.prefix]);
          const owner = lease.takenBy ? { ...lease, holder: { ...lease.holder, pod: lease.takenBy } } : lease;
          return renew(this.#database, this.#admission, this.dhcp, owner, lease.prefix);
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
    this.#reserves.start();
    await Promise.all(Object.values(this.#caches).map((cache) => cache.start()));
    this.#rests.markSynced();
  }

  async stop(): Promise<void> {
    // Writes under way are not awaited, since they may hang on an API outage.
    void this.#sweeper?.stop();
    this.#restorer.stop();
    this.dhcp.stop();
    await Promise.all([this.#reserves, ...Object.values(this.#caches)].map((part) => part.stop()));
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
    const { pod, claim } = requester.holder;
    // It stays out of the queue, where it would wait behind the requests that need the API.
    if (
      pod &&
      !claim &&
      !isReserved({ pod }) &&
      this.#reserves.has(requester) &&
      this.#recognizes(requester) &&
      !this.whyNotReady()
    ) {
      return answerOf("refused", async () => {
        checkForm(requester);
        checkFamilies(wants.map(({ family }) => family));
        return serve(await this.#reserves.take(requester, pod, wants));
      });
    }
    return this.#answer(requester, "refused", async ({ shard }) => {
      checkFamilies(wants.map(({ family }) => family));
      await this.#admission.checkHost(requester, wants);
      if (claim) return this.#claims.take(requester);
      const request = { owner: requester, wants, shard, rests: this.#rests, dhcp: this.dhcp };
      const from = (entitlement: Entitlement): Promise<Lease[]> =>
        allocate(this.#database, { ...entitlement, ...request });
      if (isReserved({ pod })) return serve(await this.#reserves.fill(requester, wants, from));
      const leases = await from(await this.#admission.entitle(requester));
      if (this.#reserves.has(requester)) throw new Error("the Server has only just heard of this reserve");
      return serve(leases);
    });
  }

  async confirm(requester: Requester, prefixes: readonly Prefix[]): Promise<LeaseAnswer> {
    const cached = this.#recognizes(requester) && this.#cached(requester, prefixes);
    if (cached) return answerOf("unavailable", cached);
    return this.#answer(requester, "unavailable", async () => {
      checkFamilies(prefixes.map(({ address }) => familyOf(address)));
      await this.#admission.checkHost(requester, prefixes);
      if (requester.holder.claim) return this.#claims.confirm(requester, prefixes);
      const leases: Lease[] = [];
      for (const prefix of prefixes)
        leases.push(await renew(this.#database, this.#admission, this.dhcp, requester, prefix));
      return this.#confirmed(requester, leases);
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

  #recognizes(requester: Requester): boolean {
    return this.#settings !== undefined && this.#admission.recognizes(requester, this.#settings);
  }

  /** The work of a renewal that the caches alone can answer. Nothing for any other. */
  #cached(requester: Requester, prefixes: readonly Prefix[]): Work | undefined {
    if (requester.holder.claim) {
      const delegations = this.#claims.cached(requester, prefixes);
      return delegations && (async () => delegations);
    }
    const leases = prefixes.map((prefix) => findActive(this.#database.leaseCache, requester, prefix));
    // A reserve is judged by the pools.
    if (isReserved(requester.holder) && !this.prefixes.synced) return undefined;
    return leases.every((lease) => lease !== undefined)
      ? () => this.#confirmed(requester, leases)
      : undefined;
  }

  async #confirmed(requester: Requester, leases: readonly Lease[]): Promise<Delegation[]> {
    checkForm(requester);
    await this.#reserves.confirm(requester, leases);
    return serve(leases);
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
    return answerOf(toUnknownSender, () =>
      this.#queue.run(ownerKey(requester), async () => {
        await this.#admission.checkSender(requester, settings);
        return work(settings);
      }),
    );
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

type Work = () => Promise<Delegation[]>;

async function answerOf(toUnknownSender: "refused" | "unavailable", work: Work): Promise<LeaseAnswer> {
  try {
    return { kind: "granted", delegations: await work() };
  } catch (error) {
    if (error instanceof UnknownSender) return { kind: toUnknownSender, message: error.message };
    return { kind: error instanceof Refusal ? "refused" : "unavailable", message: messageOf(error) };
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
