import { immutable } from "../api/fields/common.ts";
import { AERO_LEASES, type AeroLease } from "../api/kinds.ts";
import { GROUP, LABELS, leaseName } from "../api/names.ts";
import type { Change, WatchCache } from "../kube/cache/watch-cache.ts";
import type { ApiClient } from "../kube/client/client.ts";
import { isAlreadyExists, isConflict, isInvalid, isNotFound } from "../kube/client/errors.ts";
import { isReserved } from "../kube/resources/reserve.ts";
import type { Delegation, PodIdentity } from "../link/protocol/model.ts";
import { formatPrefix, type Prefix, parsePrefix } from "../link/wire/ip/address.ts";
import { claimOwner, type Lease, LeaseCache, NO_CLIENT, type Owner, REST_MS } from "./lease-cache.ts";

/** Set just before a Server deletes a lease, so that the others can tell a release from an accident. */
export const RELEASED_ANNOTATION = `${GROUP}/released`;
/** That annotation's value on a reserved lease that was taken back unused. */
const RECALLED = "recalled";
/** Set on a reserved lease that is about to be taken back. From then on, a pod gets it only with its record written. */
const WANTED_ANNOTATION = `${GROUP}/wanted`;
/** How long a recall leaves Servers to see that mark, and to record a pod that took the lease just before it. */
const RECALL_NOTICE_MS = 1_000;
/** Set on a claim's lease once it is known to be active. Unlike a resource version, it outlasts updates and a restore. */
export const GRANTED_ANNOTATION = `${GROUP}/granted`;
/** What the CRD says to a change of a spec that it does not allow. */
const IMMUTABLE_SPEC = immutable("a lease").message;
/** How long the watch may take to show a write. */
const WATCH_LAG_LIMIT_MS = 5_000;

export interface DatabaseOptions {
  readonly api: ApiClient;
  readonly link: string;
  /** It may hold other links' leases too, and may be running already. */
  readonly watch: WatchCache<AeroLease>;
  /** Called when a lease has been deleted. */
  onEnded(lease: Lease): void;
}

/**
 * The LeaseDatabase reads and writes a link's AeroLeases, and feeds its `LeaseCache` from a watch. Each write
 * resolves only once that cache shows it, and therefore all earlier writes too.
 */
export class LeaseDatabase {
  readonly leaseCache = new LeaseCache();
  readonly watch: WatchCache<AeroLease>;
  readonly #options: DatabaseOptions;
  readonly #waiters = new Set<() => void>();

  constructor(options: DatabaseOptions) {
    this.#options = options;
    this.watch = options.watch;
    for (const object of this.watch.values()) this.#record({ type: "added", object });
    this.watch.onChange((change) => this.#record(change));
  }

  /**
   * Creates a lease, and returns it if it is active. Otherwise the lease cache now shows the lease that it lost to.
   */
  async claim(
    { client, holder, claim }: Owner,
    { prefix, generation }: Delegation,
  ): Promise<Lease | undefined> {
    const { api, link } = this.#options;
    const unreserve = this.leaseCache.reserve(prefix);
    try {
      const created = await api.create(AERO_LEASES, {
        metadata: { name: leaseName(prefix), labels: { [LABELS.link]: link } },
        spec: {
          link,
          prefix: formatPrefix(prefix),
          client,
          holder: holder.id,
          generation,
          pod: holder.pod,
          claim,
        },
      });
      const lease = await this.#catchUp(created);
      if (!lease || lease.state === "active") return lease;
      await this.discard(lease);
    } catch (error) {
      if (!isAlreadyExists(error)) throw error;
      await this.read(prefix);
    } finally {
      unreserve();
    }
    return undefined;
  }

  /** Reads the lease of exactly that prefix from the API server. */
  async read(prefix: Prefix): Promise<Lease | undefined> {
    const object = await this.#options.api.get(AERO_LEASES, leaseName(prefix));
    if (!object) return undefined;
    if (object.spec.link === this.#options.link) return this.#catchUp(object);
    // It is left over from another link. Our watch will never show it, so avoid its prefix for a while.
    setTimeout(this.leaseCache.reserve(prefix), REST_MS).unref();
    return undefined;
  }

  /** Makes the lease cache catch up, if the lease has been released or deleted. */
  async refresh(lease: Lease): Promise<void> {
    const object = await this.#options.api.get(AERO_LEASES, lease.name);
    if (object?.metadata.uid === lease.uid) await this.#catchUp(object);
    else await this.#awaitWatch(() => !this.leaseCache.get(lease.uid));
  }

  /** Lists the owner's leases from the API server. */
  async search(owner: Owner): Promise<readonly Lease[]> {
    const fieldSelector = `spec.link=${this.#options.link},spec.holder=${owner.holder.id}`;
    const objects = await this.#options.api.list(AERO_LEASES, { fieldSelector });
    await Promise.all(objects.map((object) => this.#catchUp(object)));
    return this.leaseCache.ownedBy(owner);
  }

  /** Deletes a lease on purpose. It cannot touch a later lease of the same name. */
  async discard(lease: Lease): Promise<void> {
    const { api } = this.#options;
    const { name, uid } = lease;
    try {
      if (lease.state === "active") {
        const annotations = { [RELEASED_ANNOTATION]: "true" };
        await api.patch(AERO_LEASES, name, { metadata: { uid, annotations } });
      }
      await api.delete(AERO_LEASES, name, { uid });
    } catch (error) {
      if (!isGone(error)) throw error;
    }
    await this.#awaitWatch(() => !this.leaseCache.get(uid));
    this.leaseCache.invalidate(lease, "released"); // Even if someone else deleted it first.
  }

  /** Writes into a reserved lease the pod that has taken it. */
  async assign({ name, uid }: Lease, pod: PodIdentity): Promise<void> {
    const { api } = this.#options;
    try {
      const { metadata } = await api.patch(AERO_LEASES, name, { metadata: { uid }, spec: { pod } });
      // Tools that wait for a resource compare the two generations. The record itself does not need it.
      const status = { observedGeneration: metadata.generation };
      await api.patch(AERO_LEASES, name, { metadata: { uid }, status }, "status").catch(() => {});
    } catch (error) {
      if (!isGone(error)) throw error;
      // An earlier release's CRD allows no change. A deletion with no mark makes the Servers create the lease
      // again, with its pod.
      if (isInvalid(error) && error.message.includes(IMMUTABLE_SPEC))
        await api.delete(AERO_LEASES, name, { uid });
    }
    await this.#awaitWatch(() => !this.#isReserved(uid));
  }

  /** Deletes a reserved lease, unless a pod has taken it. A Server gives it to a pod with no write, hence the notice. */
  async recall(lease: Lease): Promise<void> {
    const metadata = { uid: lease.uid, annotations: { [WANTED_ANNOTATION]: "true" } };
    await this.#options.api.patch(AERO_LEASES, lease.name, { metadata }).catch((error: unknown) => {
      if (!isGone(error)) throw error;
    });
    await this.until(() => !this.#isReserved(lease.uid), RECALL_NOTICE_MS);
    if (!lease.takenBy) await this.#discardIfReserved(lease);
  }

  /** Whether the condition, checked after each change to the lease cache, came true in time. */
  async until(condition: () => boolean, timeoutMs: number): Promise<boolean> {
    if (condition()) return true;
    const { promise, resolve } = Promise.withResolvers<boolean>();
    const check = (): void => {
      if (condition()) resolve(true);
    };
    const timer = setTimeout(resolve, timeoutMs, false).unref();
    this.#waiters.add(check);
    return promise.finally(() => {
      clearTimeout(timer);
      this.#waiters.delete(check);
    });
  }

  async #discardIfReserved(lease: Lease): Promise<void> {
    const { api } = this.#options;
    const object = await api.get(AERO_LEASES, lease.name);
    if (object?.metadata.uid !== lease.uid || !isReserved(object.spec))
      return this.#awaitWatch(() => !this.#isReserved(lease.uid));
    const { resourceVersion } = object.metadata;
    const metadata = { resourceVersion, annotations: { [RELEASED_ANNOTATION]: RECALLED } };
    try {
      if (!isReleased(object)) await api.patch(AERO_LEASES, lease.name, { metadata });
    } catch (error) {
      if (isConflict(error) || isNotFound(error)) return this.#discardIfReserved(lease);
      throw error;
    }
    this.leaseCache.invalidate(lease, "released");
    await this.discard(lease);
  }

  #isReserved(uid: string): boolean {
    return isReserved(this.leaseCache.get(uid)?.holder ?? {});
  }

  /** The lease cache's entry for an object that the API server has shown us, unless it has ended since. */
  async #catchUp(object: AeroLease): Promise<Lease | undefined> {
    const { uid } = object.metadata;
    await this.#awaitWatch(() => this.leaseCache.hasSeen(uid));
    const lease = this.leaseCache.get(uid);
    if (lease && isReleased(object)) this.leaseCache.invalidate(lease, "released");
    return lease;
  }

  async #awaitWatch(condition: () => boolean): Promise<void> {
    if (await this.until(condition, WATCH_LAG_LIMIT_MS)) return;
    throw new Error(`the watch on AeroLeases is behind: ${this.watch.failure ?? "a change has not arrived"}`);
  }

  #record({ type, object }: Change<AeroLease>): void {
    if (object.spec.link !== this.#options.link) return;
    const lease = this.leaseCache.get(object.metadata.uid) ?? readLease(object);
    if (isReleased(object)) this.leaseCache.invalidate(lease, "released");
    if (object.metadata.annotations?.[RELEASED_ANNOTATION] === RECALLED) lease.isRecalled = true;
    if (object.metadata.annotations?.[WANTED_ANNOTATION]) lease.isWanted = true;
    if (type === "added") this.leaseCache.add(lease);
    const { pod } = object.spec;
    if (pod && isReserved(lease.holder) && !isReserved({ pod })) this.leaseCache.assign(lease, pod);
    if (type === "deleted") {
      this.leaseCache.remove(lease, Date.now());
      this.#options.onEnded(lease);
    }
    for (const check of this.#waiters) check();
  }
}

/** To a patch, the API server says of a stale uid that it cannot be changed. */
function isGone(error: unknown): boolean {
  return isNotFound(error) || isConflict(error) || isInvalid(error);
}

function isReleased({ metadata }: AeroLease): boolean {
  return metadata.annotations?.[RELEASED_ANNOTATION] !== undefined;
}

/** Only an active lease is marked, or moved to a pod. The first release moved leases with no mark. */
function hasWon({ metadata, spec }: AeroLease): boolean {
  if ((metadata.generation ?? 1) > 1) return true;
  return Boolean(spec.claim && (spec.client !== NO_CLIENT || metadata.annotations?.[GRANTED_ANNOTATION]));
}

/** Whether it has anything that Aerolink does not put on a lease. */
function isRewritten({ metadata }: AeroLease): boolean {
  const { labels, annotations, finalizers = [], ownerReferences = [] } = metadata;
  const keys = Object.keys({ ...labels, ...annotations });
  const own: readonly string[] = [LABELS.link, RELEASED_ANNOTATION, GRANTED_ANNOTATION];
  return finalizers.length + ownerReferences.length > 0 || keys.some((key) => !own.includes(key));
}

function readLease(object: AeroLease): Lease {
  const { metadata, spec } = object;
  return {
    name: metadata.name,
    uid: metadata.uid,
    version: BigInt(metadata.resourceVersion),
    createdAt: Date.parse(metadata.creationTimestamp ?? ""),
    isRewritten: isRewritten(object),
    hasWon: hasWon(object),
    prefix: parsePrefix(spec.prefix),
    generation: spec.generation,
    ...(spec.claim
      ? claimOwner(spec.claim)
      : { client: spec.client, holder: { id: spec.holder, pod: spec.pod } }),
    state: "active",
  };
}
