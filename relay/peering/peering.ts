import { isDeepStrictEqual } from "node:util";
import type { AeroDocument, AeroPeer } from "../../api/kinds.ts";
import type { InfraContext } from "../../infra/context.ts";
import type { InfraConfig } from "../../infra/program.ts";
import type { WatchCache } from "../../kube/cache/watch-cache.ts";
import { loansOf } from "../../kube/resources/claim-loans.ts";
import { isReady } from "../../kube/resources/conditions.ts";
import type { PeerLink } from "../../link/protocol/model.ts";
import type { RelayRuntime } from "../../link/runtime/infra/relay.ts";
import { Controller } from "../../process/controller.ts";
import { messageOf } from "../../process/errors.ts";
import { type Report, Reporter } from "../reporter.ts";
import { Handshakes } from "./connection/handshake.ts";
import { Refusal } from "./connection/messages.ts";
import { describe } from "./description.ts";
import { documentsFor } from "./documents.ts";
import type { PeeringMetrics } from "./metrics.ts";
import { Peer } from "./peer.ts";
import { clustersAmong, directoryOf, linksOf, policyOf } from "./plan.ts";
import { Recorder } from "./recorder.ts";
import { RouteExchange } from "./route-exchange.ts";
import { isOwnRefusal } from "./session.ts";

/** The interval drives redials, renews the reports, and reads the state of the probes to the peers' Relays. */
const TIMING = { intervalMs: 500, settleMs: 20 };

export interface PeeringOptions {
  readonly context: InfraContext;
  readonly peers: WatchCache<AeroPeer>;
  readonly documents: WatchCache<AeroDocument>;
  readonly metrics: PeeringMetrics;
  readonly runtime: RelayRuntime;
  config(): InfraConfig;
}

interface Running {
  readonly peer: Peer;
  readonly reporter: Reporter;
  readonly recorder: Recorder;
}

/**
 * Peering keeps one Relay's sessions with other clusters in step with the AeroPeers. It has a `Peer` for each
 * cluster, and lasts as long as the Relay's runtime.
 */
export class Peering {
  readonly #options: PeeringOptions;
  readonly #exchange: RouteExchange;
  readonly #handshakes: Handshakes;
  readonly #running = new Map<string, Running>();
  readonly #controller: Controller;
  #links: readonly PeerLink[] | undefined;

  constructor(options: PeeringOptions) {
    const { context, runtime, config } = options;

    this.#options = options;
    this.#controller = new Controller(context, {
      name: "peering",
      ...TIMING,
      reconcile: () => this.#reconcile(),
    });
    this.#exchange = new RouteExchange(context, config(), runtime);
    this.#handshakes = new Handshakes({
      api: context.api,
      config,
      peers: () => this.#clusters(),
      accept: (resource, connection, sendHello) => {
        const peer = this.#running.get(resource.metadata.name)?.peer;
        if (!peer?.suits(resource)) throw new Refusal("NotReady", "The AeroPeer is changing");
        peer.accept(connection, sendHello);
      },
      onRefusal: (error) => this.#onRefusal(error),
    });
  }

  /** Whether it has the routes of every peer that the other Relays have. */
  get isWarm(): boolean {
    return this.#clusters()
      .filter((peer) => isReady(peer))
      .every(({ metadata }) => (this.#running.get(metadata.name)?.peer.report().routes ?? 0) > 0);
  }

  /** Rejects if the port is taken. */
  async start(): Promise<void> {
    this.#reconcile();
    await this.#handshakes.listen(this.#options.config().settings.ports.peering);
  }

  wake(): void {
    this.#controller.wake();
  }

  async stop(): Promise<void> {
    await this.#controller.stop();
    this.#handshakes.close();
    for (const { peer } of this.#running.values()) peer.stop();
    this.#running.clear();
    await this.#exchange.stop();
  }

  #clusters(): AeroPeer[] {
    return clustersAmong(this.#options.peers.values());
  }

  #reconcile(): void {
    const { documents, runtime, metrics, config } = this.#options;
    const { link, settings, keyring } = config();
    const all = this.#clusters();
    const loans = loansOf(settings.identity, documents.values());
    this.#follow(all.filter(({ status }) => status?.realm !== undefined));
    const audiences = new Set(this.#running.values().map(({ peer }) => peer.audience));
    this.#exchange.configure(settings.servicePrefixes, [...loans.values()].flat(), audiences);

    keyring.setDirectory("peers", directoryOf(all));
    const links = linksOf(all, loans, ({ metadata }, id) =>
      this.#running.get(metadata.name)?.peer.dialledAt(id),
    );
    if (!isDeepStrictEqual(links, this.#links)) runtime.configurePeers(links);
    this.#links = links;

    const reports = new Map<string, Report>();
    for (const resource of all) {
      const running = this.#running.get(resource.metadata.name);
      if (!running) continue;
      const { peer, reporter, recorder } = running;
      peer.configure(resource, policyOf(resource, loans));
      const description = describe(link, resource, all);
      for (const session of peer.sessions) {
        session.describe(description);
        session.outbox?.send(documentsFor(link, resource, all, documents.values()));
      }
      void recorder.run(resource, peer.sessions);
      const report = peer.report();
      reports.set(resource.metadata.name, report);
      reporter.report(resource, report);
    }
    metrics.show(reports);
  }

  #follow(wanted: readonly AeroPeer[]): void {
    const { context, documents, runtime, metrics, config } = this.#options;
    for (const [name, { peer }] of this.#running) {
      if (wanted.some((resource) => peer.suits(resource))) continue;
      peer.stop();
      this.#running.delete(name);
    }
    for (const resource of wanted) {
      const { name } = resource.metadata;
      if (this.#running.has(name)) continue;
      const peer = new Peer(resource, {
        exchange: this.#exchange,
        runtime,
        config,
        log: context.log.child({ peer: name }),
        dial: (called, target) => this.#handshakes.dial(called, target),
        count: (reason) => metrics.countRefusal(reason),
        onChange: () => this.wake(),
      });
      this.#running.set(name, {
        peer,
        reporter: new Reporter(context),
        recorder: new Recorder(context, documents),
      });
    }
  }

  #onRefusal(error: unknown): void {
    const reason = isOwnRefusal(error) ? error.reason : "Handshake";
    if (reason === "Duplicate") return;
    this.#options.metrics.countRefusal(reason);
    this.#options.context.log.debug({ reason, cause: messageOf(error) }, "refused a peer's connection");
  }
}
