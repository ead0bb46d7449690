/**
 * Each node keeps a few holders whose leases exist, and are routed, before their pods do. To start a pod, it sends a
 * Request for such a holder and names the pod. The Server answers from its cache, and writes the pod into the
 * AeroLeases afterwards.
 *
 * A reserve comes only from the pools that serve everyone, which a node could draw on for itself in any case. What
 * it gains from naming a pod is that pod's place in policies, and it gets that only once the pod has been checked.
 */
import type { LeaseDatabase } from "../../ipam/database.ts";
import type { Entitlement } from "../../ipam/entitlement.ts";
import { type Lease, type Owner, ownerKey } from "../../ipam/lease-cache.ts";
import { couldHold, demandFor, type Source } from "../../ipam/pools.ts";
import { Refusal } from "../../ipam/refusal.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { isReserved } from "../../kube/resources/reserve.ts";
import type { PodIdentity, Want } from "../../link/protocol/model.ts";
import { covers, familyOf, formatPrefix } from "../../link/wire/ip/address.ts";
import { settleAll } from "../../process/attempts.ts";
import { Controller, type Telemetry } from "../../process/controller.ts";
import type { Admission } from "./admission.ts";
import { PeerPolicies } from "./peer-policies.ts";

/** A node keeps fewer. The rest is for those whose pods have yet to be recorded. */
export const MAX_RESERVED_HOLDERS = 16;
/** Pools with no more free prefixes than this are nearly full, and fill no reserve. */
export const MIN_FREE_PREFIXES = 64;
/** A pod that needs its record first starts without it after this long, since the API then counts as down. */
const RECORD_WAIT_MS = 3_000;
/** Any other pod's interface is set up first, since in a small cluster the API server shares its processors. */
const RECORD_DELAY_MS = 50;
/** Between tries at a record. A Server that only routes a lease also leaves this long to the one that gave it. */
const RETRY_MS = 1_000;
const MAX_AT_ONCE = 8;

export interface ReserveOptions extends Telemetry {
  readonly api: ApiClient;
  readonly database: LeaseDatabase;
  readonly admission: Admission;
  /** Runs the task in turn with the owner's requests. */
  inTurn(owner: Owner, task: () => Promise<void>): Promise<void>;
}

/** Reserves decides what a node may keep in reserve, and passes it to pods. Its checks throw a `Refusal`. */
export class Reserves {
  readonly #options: ReserveOptions;
  readonly #policies: PeerPolicies;
  readonly #recorder: Controller;
  /** The owners whose pods have yet to be recorded. There is at most one for each reserved holder. */
  readonly #unrecorded = new Map<string, Owner>();
  /** The nodes' holders whose leases are being created. */
  readonly #filling = new Set<Owner>();

  constructor(options: ReserveOptions) {
    this.#options = options;
    this.#policies = new PeerPolicies(options.api, options.log);
    this.#recorder = new Controller(options, {
      name: "lease-record",
      concurrency: MAX_AT_ONCE,
      reconcile: (key) => this.#reconcile(key),
    });
  }

  /** Nothing waits for it: until the policies have been listed, every pod waits for its record. */
  start(): void {
    void this.#policies.cache.start();
  }

  stop(): Promise<void> {
    void this.#recorder.stop();
    return this.#policies.cache.stop();
  }

  /** Whether the owner has a lease that the API still shows as reserved. */
  has(owner: Owner): boolean {
    return this.#leasesOf(owner).some(({ holder }) => isReserved(holder));
  }

  /** Checks that the node may have one more reserved holder, and has `allocate` create its leases. */
  async fill(
    owner: Owner,
    wants: readonly Want[],
    allocate: (entitlement: Entitlement) => Promise<Lease[]>,
  ): Promise<Lease[]> {
    const entitlement = await this.#options.admission.offer(undefined);
    for (const want of wants) {
      const sources = sourcesOf(entitlement, want);
      if (want.length !== undefined) throw new Refusal("a reserve has prefixes of the usual size only");
      if (sources.some(({ pool }) => pool.dhcp))
        throw new Refusal("an external DHCPv6 server delegates to each pod as it starts");
      if (sources.length > 0 && this.#isNearlyFull(sources))
        throw new Refusal(`no more than ${MIN_FREE_PREFIXES} IPv${want.family} prefixes are free`);
    }
    const others = [...this.#options.database.leaseCache.reserves(), ...this.#filling].filter(
      ({ client, holder }) => client === owner.client && holder.id !== owner.holder.id,
    );
    if (new Set(others.map(ownerKey)).size >= MAX_RESERVED_HOLDERS)
      throw new Refusal(`node ${owner.client} has ${MAX_RESERVED_HOLDERS} holders in reserve already`);
    this.#filling.add(owner);
    return allocate(entitlement).finally(() => this.#filling.delete(owner));
  }

  /** Gives the owner's reserved leases to the pod that it names, if a new allocation could have given the same. */
  async take(owner: Owner, pod: PodIdentity, wants: readonly Want[]): Promise<Lease[]> {
    const { admission, database } = this.#options;
    const entitlement = await admission.offer(pod.namespace);
    const held = this.#leasesOf(owner);
    const demands = wants.map((want) => sourcesOf(entitlement, want)).filter(({ length }) => length > 0);
    // In the order of the request, as a new allocation is.
    const leases = demands.flatMap((sources) => held.find((lease) => isFrom(sources, lease)) ?? []);
    if (leases.length === 0 || leases.length !== demands.length || leases.length !== held.length)
      throw new Refusal("the reserved prefixes are not what this pod would be given");
    // Other nodes admit a pod by its record, and only the record stops a recall.
    const needsRecord =
      this.#policies.mayName(pod.namespace) ||
      leases.some(({ isWanted }) => isWanted) ||
      demands.some((it) => this.#isNearlyFull(it));
    this.#noteUse(owner, leases, needsRecord ? 0 : RECORD_DELAY_MS);
    if (needsRecord && !database.watch.failure) await database.until(() => !this.has(owner), RECORD_WAIT_MS);
    if (leases.some(({ uid }) => database.leaseCache.get(uid)?.state !== "active"))
      throw new Refusal("the reserved prefixes have been taken back");
    return leases;
  }

  /** Checks a Renew or Rebind of leases that the owner has. If it names a pod that they lack, that is recorded. */
  async confirm(owner: Owner, leases: readonly Lease[]): Promise<void> {
    if (!isReserved(owner.holder)) return this.#noteUse(owner, leases, RETRY_MS);
    const entitlement = await this.#options.admission.offer(undefined);
    const isSpare = (lease: Lease): boolean =>
      isReserved(lease.holder) &&
      isFrom(sourcesOf(entitlement, { family: familyOf(lease.prefix.address) }), lease);
    if (!leases.every(isSpare)) throw new Refusal("these prefixes can no longer be kept in reserve");
  }

  #noteUse(owner: Owner, leases: readonly Lease[], delayMs: number): void {
    const { pod } = owner.holder;
    if (!pod) return;
    for (const { holder, takenBy, prefix } of leases) {
      const user = isReserved(holder) ? takenBy : holder.pod;
      if (user && user.uid !== pod.uid) throw new Refusal(`${formatPrefix(prefix)} is another pod's`);
    }
    const reserved = leases.filter(({ holder }) => isReserved(holder));
    if (reserved.length === 0) return;
    for (const lease of reserved) lease.takenBy = pod;
    this.#unrecorded.set(ownerKey(owner), owner);
    this.#recorder.wakeAfter(ownerKey(owner), delayMs);
  }

  async #reconcile(key: string): Promise<void> {
    const owner = this.#unrecorded.get(key);
    if (!owner) return;
    try {
      await this.#options.inTurn(owner, () => this.#record(owner));
      this.#unrecorded.delete(key);
    } catch (error) {
      this.#recorder.wakeAfter(key, RETRY_MS);
      throw error;
    }
  }

  async #record(owner: Owner): Promise<void> {
    const { admission, database, log } = this.#options;
    const { pod } = owner.holder;
    if (!pod || !this.has(owner)) return;
    const leases = this.#leasesOf(owner).filter(({ holder }) => isReserved(holder));
    try {
      const { pools, tenant } = await admission.entitle(owner);
      if (!leases.every(({ prefix }) => couldHold(pools, tenant, prefix)))
        throw new Refusal(`its AeroPrefix does not serve namespace ${pod.namespace}`);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      log.info({ node: owner.client, pod, cause: error.message }, "took back a reserved lease from its pod");
      await settleAll(leases.map((lease) => database.discard(lease)));
      return;
    }
    await settleAll(leases.map((lease) => database.assign(lease, pod)));
  }

  #leasesOf(owner: Owner): Lease[] {
    return this.#options.database.leaseCache.ownedBy(owner).filter(({ state }) => state === "active");
  }

  #isNearlyFull(sources: readonly Source[]): boolean {
    const { leaseCache } = this.#options.database;
    const free = sources.values().flatMap(({ pool, length }) => leaseCache.free(pool.range, length, "skip"));
    return free.drop(MIN_FREE_PREFIXES).next().done === true;
  }
}

function sourcesOf({ pools, tenant }: Entitlement, want: Want): readonly Source[] {
  return demandFor(pools, tenant, want)?.sources ?? [];
}

function isFrom(sources: readonly Source[], { prefix }: Lease): boolean {
  return sources.some(
    ({ pool, length }) => !pool.dhcp && length === prefix.length && covers(pool.range, prefix),
  );
}
