import { isDeepStrictEqual } from "node:util";
import { AERO_LINKS, type AeroLink, type Crd } from "../../api/kinds.ts";
import type { ApiObject } from "../../api/object.ts";
import { keyOf } from "../../api/object.ts";
import type { Change, WatchCache } from "../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import type { EventRecorder } from "../../kube/events.ts";
import type { Controller, ControllerOptions } from "../../process/controller.ts";
import type { Logger } from "../../process/log.ts";
import type { Cluster } from "../cluster.ts";
import type { Config } from "../config.ts";
import type { Metrics } from "../metrics.ts";
import { type Ownership, ownedBy } from "./ownership.ts";

/** A Context is what the operator gives each of its controllers to work with. */
export interface Context {
  readonly api: ApiClient;
  readonly cluster: Cluster;
  readonly config: Config;
  readonly events: EventRecorder;
  readonly metrics: Metrics;
  readonly log: Logger;
  /** Ends the watches that a controller has started for itself. */
  readonly stopping: AbortSignal;
  /**
   * Makes a controller that acts only while this operator is the leader. It is paused until the caches have synced.
   * One that they cannot sync without says `paused: false`.
   */
  newController(options: ControllerOptions): Controller;
}

/** Leases come and go by the hundred. What depends on them is looked at no more often than this. */
export const LEASE_BATCH_MS = 2_000;

/** Returns false for an update that leaves the given part of the object as it was. */
export function affects<T extends ApiObject>(change: Change<T>, part: (object: T) => unknown): boolean {
  return change.type !== "updated" || !isDeepStrictEqual(part(change.object), part(change.previous));
}

/** Wakes the controller for each object of the cache, by its key. */
export function wakeEach(controller: Controller, cache: Pick<WatchCache<ApiObject>, "values">): void {
  for (const { metadata } of cache.values()) controller.wake(keyOf(metadata));
}

export function ownershipOf(context: Context, link: AeroLink): Ownership {
  return ownedBy(link, linkCrdOf(context));
}

export function linkCrdOf({ cluster }: Context): Crd {
  const crd = cluster.crd(AERO_LINKS);
  if (!crd) throw new Error("the AeroLink CRD has not been seen yet");
  return crd;
}
