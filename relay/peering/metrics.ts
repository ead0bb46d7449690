import { Counter, Gauge, type Registry } from "prom-client";
import type { Report } from "../reporter.ts";

/** PeeringMetrics counts a Relay's sessions with peer clusters, their routes, and what it has refused. */
export class PeeringMetrics {
  readonly #link: string;
  readonly #refusals = new Counter({
    name: "aerolink_peer_refusals_total",
    help: "Connections, tokens and routes of other clusters that were refused",
    labelNames: ["link", "reason"],
    registers: [],
  });
  readonly #sessions = new Gauge({
    name: "aerolink_peer_sessions",
    help: "Working sessions with a peer's Relays",
    labelNames: ["link", "peer"],
    registers: [],
  });
  readonly #routes = new Gauge({
    name: "aerolink_peer_routes",
    help: "Routes that a peer announces",
    labelNames: ["link", "peer", "verdict"],
    registers: [],
  });

  constructor(link: string, registry: Registry) {
    this.#link = link;
    for (const metric of [this.#refusals, this.#sessions, this.#routes]) registry.registerMetric(metric);
  }

  /** `reason` is one of our own, never the other side's, so the label is bounded. */
  countRefusal(reason: string): void {
    this.#refusals.inc({ link: this.#link, reason });
  }

  show(reports: ReadonlyMap<string, Report>): void {
    this.#sessions.reset();
    this.#routes.reset();
    for (const [peer, { sessions, routes, refusedRoutes }] of reports) {
      const labels = { link: this.#link, peer };
      this.#sessions.set(labels, sessions);
      this.#routes.set({ ...labels, verdict: "accepted" }, routes);
      this.#routes.set({ ...labels, verdict: "refused" }, refusedRoutes);
    }
  }
}
