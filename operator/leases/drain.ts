import { AERO_LEASES, type AeroLease } from "../../api/kinds.ts";
import type { ApiObject } from "../../api/object.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import type { Controller } from "../../process/controller.ts";
import { isPodLease } from "../prefixes/usage.ts";
import { release } from "./release.ts";

/**
 * A Server that has yet to see a deletion may make one more lease, so a drain waits this long before it counts
 * them.
 */
const SETTLE_MS = 2_000;

/**
 * A Drain decides when a deleted AeroLink or AeroPrefix is no longer in use, so that its finalizer can be
 * removed.
 */
export class Drain {
  readonly #api: ApiClient;
  readonly #controller: Controller;
  readonly #firstSeen = new Map<string, number>();

  constructor(api: ApiClient, controller: Controller) {
    this.#api = api;
    this.#controller = controller;
  }

  /**
   * Returns true once no pod has a lease in the object. The nodes' own leases do not count, and are deleted.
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
      this.#controller.wakeAfter(metadata.name, firstSeen + SETTLE_MS - now);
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
