import type { Registry } from "prom-client";
import type { ApiClient } from "../kube/client/client.ts";
import { isConflict } from "../kube/client/errors.ts";
import { Election } from "../kube/election.ts";
import { EventRecorder } from "../kube/events.ts";
import { Controller, type ControllerOptions } from "../process/controller.ts";
import type { Logger } from "../process/log.ts";
import { claimController } from "./claims/controller.ts";
import { claimTemplateController } from "./claims/template-controller.ts";
import { Cluster } from "./cluster.ts";
import type { Config } from "./config.ts";
import { crdController } from "./crd-controller.ts";
import { DEFAULTS_CONTROLLER, defaultsController } from "./defaults/controller.ts";
import { defaultRangesController } from "./defaults/ranges-controller.ts";
import { leaseController } from "./leases/controller.ts";
import { linkController } from "./links/controller.ts";
import { createMetrics } from "./metrics.ts";
import { clientController } from "./nodes/client-controller.ts";
import { enrolmentController } from "./nodes/enrolment-controller.ts";
import { hostController } from "./nodes/host-controller.ts";
import { nodeController } from "./nodes/node-controller.ts";
import { peerController } from "./peers/controller.ts";
import { documentController } from "./peers/document-controller.ts";
import { prefixController } from "./prefixes/controller.ts";
import type { Context } from "./reconcile/context.ts";
import { OPERATOR } from "./reconcile/ownership.ts";
import { serviceController } from "./services/controller.ts";
import { serviceCrdController } from "./services/crd-controller.ts";
import { tunnelController } from "./tunnels/controller.ts";

const CONTROLLERS: readonly ((context: Context) => Controller)[] = [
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

class NotLeading extends Error {}

/** The Operator takes part in the leader election, and runs the controllers for as long as it is the leader. */
export class Operator {
  readonly #context: Context;
  readonly #election: Election;
  readonly #controllers = new Map<string, Controller>();
  readonly #stopping = new AbortController();
  #elected = false;

  constructor(api: ApiClient, config: Config, registry: Registry, log: Logger) {
    const { namespace, podName } = config;
    const cluster = new Cluster(api, namespace, log);
    const events = new EventRecorder(api, { component: OPERATOR, log });
    const metrics = createMetrics(registry, cluster, this.#controllers, () => this.#election.leading);
    this.#context = {
      api,
      cluster,
      config,
      events,
      metrics,
      log,
      stopping: this.#stopping.signal,
      newController: (options) => this.#newController(registry, options),
    };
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
        ...this.#controllers.values().map((controller) => controller.stop()),
      ]);
    }
    await this.#election.resign();
  }

  whyNotReady(): string | undefined {
    if (!this.#elected) return this.#election.failure;
    // Bad values for the default link have no object to put a condition on, so they fail the pod's probe.
    return this.#context.cluster.whyNotSynced() ?? this.#controllers.get(DEFAULTS_CONTROLLER)?.failure;
  }

  #lead(): void {
    this.#elected = true;
    this.#context.log.info("elected leader");
    for (const setUp of CONTROLLERS) setUp(this.#context);
    // Before a full sync, an object that has not been seen yet looks just like one that was deleted.
    void this.#context.cluster.start().then(() => {
      for (const controller of this.#controllers.values()) controller.start();
    });
  }

  #newController(registry: Registry, options: ControllerOptions): Controller {
    const controller = new Controller(
      { log: this.#context.log, registry },
      {
        paused: true,
        ...options,
        reconcile: (key) => this.#runAsLeader(options, key),
        // A conflict only means that a cache was behind, and the election logs its own failures.
        isExpected: (error) => isConflict(error) || error instanceof NotLeading,
      },
    );
    this.#controllers.set(options.name, controller);
    return controller;
  }

  async #runAsLeader({ name, reconcile }: ControllerOptions, key: string): Promise<void> {
    if (!this.#election.leading) throw new NotLeading("the leader's Lease has not been renewed");
    const { reconciles, reconcileSeconds } = this.#context.metrics;
    const stopTimer = reconcileSeconds.startTimer({ controller: name });
    try {
      await reconcile(key);
      reconciles.inc({ controller: name, result: "ok" });
    } catch (error) {
      reconciles.inc({ controller: name, result: isConflict(error) ? "conflict" : "error" });
      throw error;
    } finally {
      stopTimer();
    }
  }
}
