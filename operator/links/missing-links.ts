import { AERO_LINKS, type AeroLink } from "../../api/kinds.ts";
import type { Controller } from "../../process/controller.ts";
import { annotationsOfRecreated } from "../defaults/chart-record.ts";
import { type Context, LEASE_BATCH_MS, wakeEach } from "../reconcile/context.ts";
import type { LinkRecord } from "./trust/record.ts";

/** For this long the user may create the link again, perhaps with other settings, before the operator does. */
export const RECREATE_AFTER_MS = 20_000;

/** MissingLinks recreates a link that was deleted, and its finalizer removed, while pods were still on it. */
export class MissingLinks {
  readonly #context: Context;
  readonly #controller: Controller;
  readonly #since = new Map<string, number>();

  constructor(context: Context, controller: Controller) {
    this.#context = context;
    this.#controller = controller;
    const { links, leases } = context.cluster;
    // A link that has been created again needs its ports kept until its status has them.
    links.onChange(({ type, object }) => {
      if (type !== "deleted" && object.status?.port !== undefined) this.#since.delete(object.metadata.name);
    });
    // After a restart of the operator, only its leases name such a link.
    leases.onChange(
      ({ object: { spec } }) => links.get(spec.link) ?? controller.wakeAfter(spec.link, LEASE_BATCH_MS),
    );
  }

  /**
   * The links that are about to be created again, or have no ports yet since. Their Servers and Relays still
   * hold their ports.
   */
  get awaited(): string[] {
    return [...this.#since.keys()];
  }

  /** Returns false if no pod needs the link, which is then gone for good. */
  async recover(name: string, record: LinkRecord | undefined): Promise<boolean> {
    const { api, cluster, events } = this.#context;
    const isNeeded = cluster.leasesByLink
      .get(name)
      .some(({ spec }) => spec.pod && cluster.pods.get(spec.pod));
    if (!isNeeded || !record) {
      // Another link may be waiting for its ports.
      if (this.#since.delete(name)) wakeEach(this.#controller, cluster.links);
      return false;
    }
    const now = performance.now();
    const since = this.#since.get(name) ?? now;
    this.#since.set(name, since);
    if (now < since + RECREATE_AFTER_MS) {
      this.#controller.wakeAfter(name, since + RECREATE_AFTER_MS - now);
      return true;
    }
    const annotations = annotationsOfRecreated(name, record.spec);
    const { metadata } = await api.create<AeroLink>(AERO_LINKS, {
      metadata: { name, annotations },
      spec: record.spec,
    });
    events.record(AERO_LINKS, metadata, {
      type: "Warning",
      reason: "Recreated",
      message: "The link was removed while pods were on it. To delete it, delete those pods first",
    });
    return true;
  }
}
