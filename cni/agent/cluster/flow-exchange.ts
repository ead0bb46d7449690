import { setTimeout as sleep } from "node:timers/promises";
import { AERO_CLAIMS, type AeroClaim, PODS } from "../../../api/kinds.ts";
import { keyOf } from "../../../api/object.ts";
import { WatchCache } from "../../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../../kube/client/client.ts";
import { claimNameOf } from "../../../kube/resources/claims.ts";
import type { PodIdentity } from "../../../link/protocol/model.ts";
import { messageOf } from "../../../process/errors.ts";
import type { Logger } from "../../../process/log.ts";

/** Gives the connections of the pod with that UID. */
export type ListFlows = (podUid: string) => Promise<string>;

/** The holder's node may be dead, and then this is how much later the claim moves. */
const ANSWER_TIMEOUT_MS = 2_000;
/** The asking node watches only the claims that it has, so it reads this one until the answer is there. */
const POLL_INTERVAL_MS = 20;

/**
 * A FlowExchange carries a list of connections from the node that has an AeroClaim to the node that is about to
 * take it, in the claim's `status.handover`. The chart's admission policy lets only the holder's node write the
 * list.
 */
export class FlowExchange {
  readonly #api: ApiClient;
  readonly #node: string;
  readonly #log: Logger;
  #held: WatchCache<AeroClaim> | undefined;
  /** The claims that an answer is being prepared for. */
  readonly #answering = new Set<string>();

  constructor(api: ApiClient, node: string, log: Logger) {
    this.#api = api;
    this.#node = node;
    this.#log = log;
  }

  /** Nothing unless another node of this cluster has the claim. Rejects if that node does not answer. */
  async ask({ namespace, name: pod }: PodIdentity, name: string): Promise<string | undefined> {
    const ref = { namespace, name };
    const from = (await this.#api.get(AERO_CLAIMS, ref))?.status?.holder?.node;
    if (from === undefined || from === this.#node) return undefined;
    const request = { node: this.#node, pod, flows: null };
    await this.#api.patch(AERO_CLAIMS, ref, { status: { handover: request } }, "status");
    try {
      for (const deadline = performance.now() + ANSWER_TIMEOUT_MS; performance.now() < deadline; ) {
        await sleep(POLL_INTERVAL_MS);
        const { holder, handover } = (await this.#api.get(AERO_CLAIMS, ref))?.status ?? {};
        if (handover?.flows !== undefined) return handover.flows;
        if (holder?.node !== from) return undefined;
      }
      throw new Error(`node ${from} did not list them within ${ANSWER_TIMEOUT_MS / 1000} s`);
    } finally {
      // Every watcher of the claim would otherwise have to read the list again during the move.
      await this.#api
        .patch(AERO_CLAIMS, ref, { status: { handover: null } }, "status")
        .catch((error: unknown) => this.#log.debug({ claim: keyOf(ref) }, messageOf(error)));
    }
  }

  /** Watches the claims that this node has, and answers requests for them. With no `list`, it stops. */
  serve(list: ListFlows | undefined): void {
    void this.stop();
    if (!list) return;
    const held = new WatchCache(this.#api, AERO_CLAIMS, {
      log: this.#log,
      fieldSelector: `status.holder.node=${this.#node}`,
    });
    held.onChange(({ type, object }) => type !== "deleted" && this.#answer(object, list));
    this.#held = held;
    void held.start();
  }

  async stop(): Promise<void> {
    await this.#held?.stop();
  }

  async #answer({ metadata, status: { holder, handover } = {} }: AeroClaim, list: ListFlows): Promise<void> {
    const key = keyOf(metadata);
    if (!holder || !handover || handover.flows !== undefined || this.#answering.has(key)) return;
    this.#answering.add(key);
    try {
      const pod = await this.#api.get(PODS, { namespace: metadata.namespace, name: handover.pod });
      if (
        pod?.spec?.nodeName !== handover.node ||
        claimNameOf(handover.pod, pod.metadata.annotations) !== metadata.name
      )
        throw new Error(`node ${handover.node} has no pod ${handover.pod} that names the claim`);
      const status = { handover: { ...handover, flows: await list(holder.uid) } };
      await this.#api.patch(AERO_CLAIMS, metadata, { status }, "status");
    } catch (error) {
      this.#log.warn({ claim: key }, `cannot hand over the claim's connections: ${messageOf(error)}`);
    } finally {
      this.#answering.delete(key);
    }
  }
}
