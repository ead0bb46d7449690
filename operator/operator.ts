import type { Registry } from "prom-client";
import type { ApiClient } from "../api/client.ts";
import { isConflict, messageOf } from "../api/errors.ts";
import { EventRecorder } from "../api/events.ts";
import type { Logger } from "../link/runtime/log.ts";
import { claimController } from "./claims/controller.ts";
import { claimTemplateController } from "./claims/templates.ts";
import { Cluster } from "./cluster.ts";
import type { Config } from "./config.ts";
import { Election } from "./election.ts";
import { createMetrics } from "./metrics.ts";
import { OPERATOR } from "./plan/ownership.ts";
import { clientController } from "./reconcile/client.ts";
import type { Context, Controller } from "./reconcile/controller.ts";
import { crdController } from "./reconcile/crd.ts";
import { defaultRangesController } from "./reconcile/default-ranges.ts";
import { defaultsController } from "./reconcile/defaults.ts";
import { documentController } from "./reconcile/document.ts";
import { enrolmentController } from "./reconcile/enrolment.ts";
import { hostController } from "./reconcile/host.ts";
import { leaseController } from "./reconcile/lease.ts";
import { linkController } from "./reconcile/link.ts";
import { nodeController } from "./reconcile/node.ts";
import { peerController } from "./reconcile/peer.ts";
import { prefixController } from "./reconcile/prefix.ts";
import { tunnelController } from "./reconcile/tunnel.ts";
import { serviceController } from "./services/controller.ts";
import { serviceCrdController } from "./services/crds.ts";
import { WorkQueue } from "./work-queue.ts";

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
