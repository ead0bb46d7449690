import { Counter, Histogram } from "prom-client";
import { readCounter } from "../../link/datapath/netlink/netfilter/nftables.ts";
import { registerLabeledGauge } from "../../process/gauge.ts";
import type { AgentContext } from "./context.ts";
import { COUNTERS, TABLE_NAME } from "./host/tables/ruleset.ts";

export interface Metrics {
  readonly calls: Histogram<"method" | "outcome">;
  readonly repairs: Counter<"kind">;
}

const DROPS = [
  {
    counter: COUNTERS.borrowedPort,
    name: "aerolink_agent_borrowed_port_drops_total",
    help: "Packets dropped because a pod could have passed for its node with them.",
  },
  {
    counter: COUNTERS.crossLink,
    name: "aerolink_agent_cross_link_drops_total",
    help: "Packets dropped on their way from one link to another.",
  },
  {
    counter: COUNTERS.offLink,
    name: "aerolink_agent_off_link_drops_total",
    help: "Packets between two addresses of a link dropped because they came from no neighbor on it.",
  },
  {
    counter: COUNTERS.unencrypted,
    name: "aerolink_agent_unencrypted_drops_total",
    help: "Packets for an encrypted link dropped because the node's routes led them off the link.",
  },
] as const;

/** `readiness` gives the node's links, and whether it can attach pods to each. */
export function registerMetrics(
  { registry, store }: AgentContext,
  readiness: () => Iterable<readonly [link: string, ready: boolean]>,
): Metrics {
  const registers = [registry];
  const byLink = (name: string, help: string, read: () => (readonly [link: string, value: number])[]): void =>
    registerLabeledGauge(registry, name, help, ["link"], () =>
      read().map(([link, value]) => [{ link }, value]),
    );
  byLink(
    "aerolink_agent_link_ready",
    "1 while the node can attach pods to the link, as its AeroClient's Ready condition says.",
    () => Array.from(readiness(), ([link, ready]) => [link, Number(ready)]),
  );
  byLink("aerolink_agent_attachments", "Pod interfaces on this node.", () =>
    store.pods().map(({ link }) => [link, 1]),
  );
  byLink("aerolink_agent_reserve", "Pods that could start on this node from its reserve of leases.", () =>
    Array.from(readiness(), ([link]) => [link, store.reserves(link).length]),
  );
  for (const { counter, name, help } of DROPS) {
    new Counter({
      name,
      help,
      registers,
      collect() {
        this.reset();
        // The kernel counts from when the table was last written.
        this.inc(readCounter(TABLE_NAME, counter) ?? 0);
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
