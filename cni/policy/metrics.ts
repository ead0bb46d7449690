import { Counter, type Registry } from "prom-client";
import { registerGauge } from "../../process/gauge.ts";
import { DIRECTIONS, type Isolation } from "./model.ts";
import type { PolicyTable } from "./table/table.ts";

/** What is in the kernel. */
export interface PolicyStatus {
  readonly current: boolean;
  readonly policies: number;
  readonly isolations: readonly Isolation[];
}

export function registerPolicyMetrics(
  registry: Registry,
  table: PolicyTable,
  status: () => PolicyStatus,
): void {
  const gauge = (name: string, help: string, read: () => number): void =>
    registerGauge(registry, `aerolink_policy_${name}`, help, read);
  gauge("in_sync", "1 if the kernel has every change that the agent has seen.", () =>
    Number(status().current),
  );
  gauge(
    "applied_policies",
    "NetworkPolicies in the namespaces of the node's pods, as last applied.",
    () => status().policies,
  );
  gauge("rules", "Rules in the node's policy table.", () => table.rules);
  gauge("isolated_interfaces", "Pod interfaces that a policy selects.", () =>
    countVeths(status().isolations),
  );
  gauge("failed_interfaces", "Pod interfaces that are closed because their rules could not be applied.", () =>
    countVeths(status().isolations.filter(({ fault }) => fault)),
  );
  new Counter({
    name: "aerolink_policy_denied_packets_total",
    help: "Packets that no NetworkPolicy allowed.",
    labelNames: ["direction"],
    registers: [registry],
    collect() {
      this.reset();
      for (const direction of DIRECTIONS) this.inc({ direction }, table.denied(direction));
    },
  });
}

function countVeths(isolations: readonly Isolation[]): number {
  return new Set(isolations.map(({ veth }) => veth)).size;
}
