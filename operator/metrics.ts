/** These are the operator's Prometheus metrics. Its gauges are read from the caches at each scrape. */
import { Counter, Histogram, type Registry } from "prom-client";
import { isReady, readyCondition, type WithConditions } from "../kube/resources/conditions.ts";
import type { Controller } from "../process/controller.ts";
import { registerLabeledGauge } from "../process/gauge.ts";
import type { Cluster } from "./cluster.ts";
import { poolUsage } from "./prefixes/pool-usage.ts";

export interface Metrics {
  readonly reconciles: Counter<"controller" | "result">;
  readonly reconcileSeconds: Histogram<"controller">;
  readonly leasesCollected: Counter<"holder">;
  readonly exportsRefused: Counter<"reason">;
}

/** An invitation that nobody has accepted does not count as a peer that is down. */
const NOT_YET_PEERS = ["Invited", "InvitationExpired"];

export function createMetrics(
  registry: Registry,
  cluster: Cluster,
  controllers: ReadonlyMap<string, Controller>,
  isLeading: () => boolean,
): Metrics {
  const registers = [registry];
  const gauge = registerLabeledGauge.bind(undefined, registry);
  const readiness = (object: WithConditions): number => Number(isReady(object));

  gauge("aerolink_operator_leader", "1 while this operator is the leader.", [], () => [
    [{}, Number(isLeading())],
  ]);
  gauge("aerolink_operator_queue_depth", "Objects that wait to be reconciled.", ["controller"], () =>
    controllers.entries().map(([controller, { depth }]) => [{ controller }, depth]),
  );
  gauge("aerolink_link_ready", "1 while the AeroLink is Ready.", ["link"], () =>
    cluster.links.values().map((it) => [{ link: it.metadata.name }, readiness(it)]),
  );
  gauge("aerolink_peer_ready", "1 while the AeroPeer is Ready.", ["link", "peer"], () =>
    cluster.peers
      .values()
      .filter((it) => !NOT_YET_PEERS.includes(readyCondition(it)?.reason ?? ""))
      .map((it) => [{ link: it.spec.link, peer: it.metadata.name }, readiness(it)]),
  );
  gauge("aerolink_tunnel_ready", "1 while the AeroTunnel is Ready.", ["link", "tunnel"], () =>
    cluster.tunnels.values().map((it) => [{ link: it.spec.link, tunnel: it.metadata.name }, readiness(it)]),
  );
  for (const [field, help] of [
    ["leases", "Leases in the AeroPrefix."],
    ["available", "Free delegations in the AeroPrefix."],
    ["capacity", "Delegations that the AeroPrefix has room for."],
  ] as const) {
    gauge(`aerolink_prefix_${field}`, help, ["prefix"], () =>
      cluster.prefixes
        .values()
        .map(({ metadata, status }) => [{ prefix: metadata.name }, status?.[field] ?? 0]),
    );
  }
  for (const [field, help] of [
    ["available", "Free delegations in AeroPrefixes that stand in for each other."],
    ["capacity", "Delegations that those AeroPrefixes have room for."],
  ] as const) {
    gauge(`aerolink_pool_${field}`, help, ["link", "family", "pool"], () =>
      poolUsage(cluster.prefixes.values()).map((pool) => [pool.labels, pool[field]]),
    );
  }

  return {
    reconciles: new Counter({
      name: "aerolink_operator_reconciles_total",
      help: "Reconciliations, by result.",
      labelNames: ["controller", "result"],
      registers,
    }),
    reconcileSeconds: new Histogram({
      name: "aerolink_operator_reconcile_seconds",
      help: "How long a reconciliation takes.",
      labelNames: ["controller"],
      buckets: [0.001, 0.01, 0.1, 1, 10],
      registers,
    }),
    exportsRefused: new Counter({
      name: "aerolink_operator_service_exports_refused_total",
      help: "Versions of peers' Service exports that were ignored, in whole or in part.",
      labelNames: ["reason"],
      registers,
    }),
    leasesCollected: new Counter({
      name: "aerolink_operator_leases_collected_total",
      help: "Leases deleted because their holder was gone.",
      labelNames: ["holder"],
      registers,
    }),
  };
}
