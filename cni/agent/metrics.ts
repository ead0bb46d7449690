import { Counter, Gauge, Histogram, type Registry } from "prom-client";
import type { Firewall } from "./host/firewall.ts";
import type { StateStore } from "./state/state-store.ts";

export interface Metrics {
  readonly calls: Histogram<"method" | "outcome">;
  readonly repairs: Counter<"kind">;
}

const DROPS = [
  {
    counter: "borrowedPort",
    name: "aerolink_agent_borrowed_port_drops_total",
    help: "Packets dropped because a pod could have passed for its node with them.",
  },
  {
    counter: "crossLink",
    name: "aerolink_agent_cross_link_drops_total",
    help: "Packets dropped on their way from one link to another.",
  },
  {
    counter: "unencrypted",
    name: "aerolink_agent_unencrypted_drops_total",
    help: "Packets for an encrypted link dropped because the node's routes led them off the link.",
  },
] as const;

export interface MetricSources {
  readonly store: StateStore;
  readonly firewall: Firewall;
  /** The node's links, and whether it can attach pods to each. */
  readonly readiness: () => Iterable<readonly [link: string, ready: boolean]>;
}

export function registerMetrics(registry: Registry, { store, firewall, readiness }: MetricSources): Metrics {
  const registers = [registry];
  new Gauge({
    name: "aerolink_agent_link_ready",
    help: "1 while the node can attach pods to the link, as its AeroClient's Ready condition says.",
    labelNames: ["link"],
    registers,
    collect() {
      this.reset();
      for (const [link, ready] of readiness()) this.set({ link }, Number(ready));
    },
  });
  new Gauge({
    name: "aerolink_agent_attachments",
    help: "Pod interfaces on this node.",
    labelNames: ["link"],
    registers,
    collect() {
      this.reset();
      for (const { link } of store.pods()) this.inc({ link });
    },
  });
  for (const { counter, name, help } of DROPS) {
    new Counter({
      name,
      help,
      registers,
      collect() {
        this.reset();
        this.inc(firewall.drops(counter));
      },
    });
  }
  return {
    calls: new Histogram({
      name: "aerolink_agent_cni_call_seconds",
      help: "Calls from the CNI plugin, and how long the agent took.",
      labelNames: ["method", "outcome"],
      buckets: [0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30],
      registers,
    }),
    repairs: new Counter({
      name: "aerolink_agent_host_changes_total",
      help: "Changes that brought the node to plan. A steady rise means that other software undoes them.",
      labelNames: ["kind"],
      registers,
    }),
  };
}
