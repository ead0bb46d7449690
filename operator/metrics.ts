import { Counter, Gauge, Histogram, type Registry } from "prom-client";
import { isTrue, READY } from "../api/conditions.ts";
import type { Cluster } from "./cluster.ts";
import type { WorkQueue } from "./work-queue.ts";

export interface Metrics {
  readonly reconciles: Counter<"controller" | "result">;
  readonly reconcileSeconds: Histogram<"controller">;
  readonly leasesCollected: Counter<"holder">;
  readonly exportsRefused: Counter<"reason">;
}

export interface MetricSources {
  readonly cluster: Cluster;
  readonly queues: ReadonlyMap<string, WorkQueue>;
  readonly isLeading: () => boolean;
}

type Sample = readonly [label: string, value: number];

export function createMetrics(registry: Registry, { cluster, queues, isLeading }: MetricSources): Metrics {
  const registers = [registry];
  const gauge = (name: string, help: string, label: string, read: () => Iterable<Sample>): Gauge =>
    new Gauge({
      name,
      help,
      registers,
      labelNames: [label],
      collect() {
        this.reset();
        for (const [labelValue, value] of read()) this.labels(labelValue).set(value);
      },
    });

  new Gauge({
    name: "aerolink_operator_leader",
    help: "1 while this operator is the leader.",
    registers,
    collect() {
      this.set(Number(isLeading()));
    },
  });
  gauge("aerolink_operator_queue_depth", "Objects that wait to be reconciled.", "controller", () =>
    queues.entries().map(([name, queue]) => [name, queue.depth]),
  );
  gauge("aerolink_link_ready", "1 while the AeroLink is Ready.", "link", () =>
    cluster.links.values().map((link) => [link.metadata.name, Number(isTrue(link, READY))]),
  );
  gauge("aerolink_prefix_leases", "Leases in the AeroPrefix.", "prefix", () =>
    cluster.prefixes.values().map(({ metadata, status }) => [metadata.name, status?.leases ?? 0]),
  );
  gauge("aerolink_prefix_available", "Free delegations in the AeroPrefix.", "prefix", () =>
    cluster.prefixes.values().map(({ metadata, status }) => [metadata.name, status?.available ?? 0]),
  );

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
