import type { Registry } from "prom-client";
import type { ApiClient } from "../kube/client/client.ts";
import { isConflict, messageOf } from "../kube/client/errors.ts";
import { Election } from "../kube/election.ts";
import { EventRecorder } from "../kube/events.ts";
import type { Logger } from "../process/log.ts";
import { WorkQueue } from "../process/work-queue.ts";
import { claimController } from "./claims/controller.ts";
import { claimTemplateController } from "./claims/templates.ts";
import { Cluster } from "./cluster.ts";
import type { Config } from "./config.ts";
import { crdController } from "./defaults/crd.ts";
import { defaultRangesController } from "./defaults/default-ranges.ts";
import { defaultsController } from "./defaults/defaults.ts";
import { linkController } from "./links/link.ts";
import { createMetrics } from "./metrics.ts";
import { clientController } from "./nodes/client.ts";
import { enrolmentController } from "./nodes/enrolment.ts";
import { hostController } from "./nodes/host.ts";
import { nodeController } from "./nodes/node.ts";
import { documentController } from "./peers/document.ts";
import { peerController } from "./peers/peer.ts";
import { tunnelController } from "./peers/tunnel.ts";
import { leaseController } from "./prefixes/lease.ts";
import { prefixController } from "./prefixes/prefix.ts";
import type { Context, Controller } from "./reconcile/controller.ts";
import { OPERATOR } from "./reconcile/ownership.ts";
import { serviceController } from "./services/controller.ts";
import { serviceCrdController } from "./services/crds.ts";

const CONTROLLERS: readonly Controller[] = [
  crdController,
  serviceCrdController,
  serviceController,
  defaultsController,
  defaultRangesController,
  linkController,
  prefixController,
  clientController,
  nodeController,
  enrolmentController,
  hostController,
  leaseController,
  peerController,
  tunnelController,
  documentController,
  claimController,
  claimTemplateController,
];

/** Runs the controllers for as long as this process is the leader. */
export class Operator {
  readonly #context: Context;
  readonly #election: Election;
  readonly #queues = new Map<string, WorkQueue>();
  readonly #stopping = new AbortController();
  #elected = false;
  /** Bad values for the default link have no object to put a condition on, so they fail the pod's probe. */
  #defaultsFailure: string | undefined;

  constructor(api: ApiClient, config: Config, registry: Registry, log: Logger) {
    const { namespace, podName } = config;
    const cluster = new Cluster(api, namespace, log);
    const events = new EventRecorder(api, { component: OPERATOR, log });
    const metrics = createMetrics(registry, {
      cluster,
      queues: this.#queues,
      isLeading: () => this.#election.leading,
    });
    this.#context = { api, cluster, config, events, metrics, log, stopping: this.#stopping.signal };
    this.#election = new Election(api, { namespace, identity: podName, log, onElected: () => this.#lead() });
  }

  /** Resolves after the signal, once all work has ended. Rejects if another operator takes over. */
  async run(signal: AbortSignal): Promise<void> {
    try {
      await this.#election.run(signal);
    } finally {
      this.#stopping.abort();
      await Promise.all([
        this.#context.cluster.stop(),
        ...this.#queues.values().map((queue) => queue.stop()),
      ]);
    }
    await this.#election.resign();
  }

  whyNotReady(): string | undefined {
    if (!this.#elected) return this.#election.failure;
    return this.#context.cluster.whyNotSynced() ?? this.#defaultsFailure;
  }

  #lead(): void {
    this.#elected = true;
    this.#context.log.info("elected leader");
    for (const controller of CONTROLLERS) {
      const { name, concurrency, early } = controller;
      const queue: WorkQueue = new WorkQueue({
        concurrency,
        work: (key) => this.#attempt(controller, key, () => reconcile(key)),
      });
      const reconcile = controller.setUp(this.#context, queue);
      this.#queues.set(name, queue);
      if (early) queue.start();
    }
    // Before a full sync, an object that has not been seen yet looks just like one that was deleted.
    void this.#context.cluster.start().then(() => {
      for (const queue of this.#queues.values()) queue.start();
    });
  }

  async #attempt(controller: Controller, key: string, reconcile: () => Promise<void>): Promise<void> {
    if (!this.#election.leading) throw new Error("the leader's Lease has not been renewed");
    const { metrics, log } = this.#context;
    const labels = { controller: controller.name };
    const stopTimer = metrics.reconcileSeconds.startTimer(labels);
    let failure: string | undefined;
    try {
      await reconcile();
      metrics.reconciles.inc({ ...labels, result: "ok" });
    } catch (error) {
      failure = messageOf(error);
      // A conflict only means that a cache was behind.
      const result = isConflict(error) ? "conflict" : "error";
      metrics.reconciles.inc({ ...labels, result });
      log[result === "conflict" ? "debug" : "warn"](
        { ...labels, key, failure },
        "could not reconcile; will retry",
      );
      throw error;
    } finally {
      stopTimer();
      if (controller === defaultsController) this.#defaultsFailure = failure;
    }
  }
}
