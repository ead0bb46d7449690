import { AERO_LEASES, type AeroLease } from "../../api/kinds.ts";
import { type ApiObject, isTerminating, type Kind } from "../../api/object.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { release } from "../prefixes/release.ts";
import { isPodLease } from "../prefixes/usage.ts";
import type { Queue } from "./controller.ts";
import { IN_USE_FINALIZER } from "./ownership.ts";

/** A Server that has not yet heard of a deletion may make one more lease. This is its time to hear. */
const SETTLE_MS = 2_000;

export function isHeld({ metadata }: ApiObject): boolean {
  return metadata.finalizers?.includes(IN_USE_FINALIZER) ?? false;
}

/** Adds our finalizer or removes it, and returns the object as it then is. */
export async function setHeld<T extends ApiObject>(
  api: ApiClient,
  kind: Kind<T>,
  object: T,
  held: boolean,
): Promise<T> {
  if (isHeld(object) === held || (held && isTerminating(object))) return object;
  const { resourceVersion, finalizers = [] } = object.metadata;
  const others = finalizers.filter((finalizer) => finalizer !== IN_USE_FINALIZER);
  const metadata = { resourceVersion, finalizers: held ? [...others, IN_USE_FINALIZER] : others };
  return (await api.patch<ApiObject>(kind, object.metadata, { metadata })) as T;
}

/** Decides when a deleted link or prefix can really go. */
export class Drain {
  readonly #api: ApiClient;
  readonly #queue: Queue;
  readonly #firstSeen = new Map<string, number>();

  constructor(api: ApiClient, queue: Queue) {
    this.#api = api;
    this.#queue = queue;
  }

  /**
   * True once no pod has a lease in the object. The nodes' own leases do not count, and are deleted.
   * `within` picks the object's leases from those of its link.
   */
  async finish(
    { metadata }: ApiObject,
    link: string,
    within: (leases: AeroLease[]) => AeroLease[],
  ): Promise<boolean> {
    const now = performance.now();
    const firstSeen = this.#firstSeen.get(metadata.uid) ?? now;
    this.#firstSeen.set(metadata.uid, firstSeen);
    if (now < firstSeen + SETTLE_MS) {
      this.#queue.addAfter(metadata.name, firstSeen + SETTLE_MS - now);
      return false;
    }
    const leases = within(await this.#api.list(AERO_LEASES, { fieldSelector: `spec.link=${link}` }));
    if (leases.some(isPodLease)) return false;
    for (const lease of leases) await release(this.#api, lease);
    return true;
  }

  forget({ metadata }: ApiObject): void {
    this.#firstSeen.delete(metadata.uid);
  }
}
