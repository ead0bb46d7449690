/**
 * The main benchmark measures pod to pod across two nodes: on Aerolink, on plain routing, and on a bridge with
 * kernel VXLAN.
 */
import type { Lab } from "../lab.ts";
import { type Shares, withShares } from "../probes/metrics.ts";
import { step } from "../support/progress.ts";
import type { LabOptions } from "../topology.ts";
import { hasBridgeNetfilter } from "./baselines.ts";
import {
  MEASURES,
  measureAll,
  PACKET_RATE,
  ROUND_TRIP,
  type Row,
  RUN_SECONDS,
  TCP_THROUGHPUT,
} from "./measure.ts";
import { withNetworks } from "./networks.ts";
import { measurePolicies, type PolicyRow } from "./policy.ts";

export interface Comparison {
  readonly lab: LabOptions;
  readonly bridgeNetfilter: boolean;
  readonly runSeconds: number;
  readonly rows: readonly Row[];
  readonly policy: PolicyRow;
  /** Of all that Aerolink carried during the rounds. */
  readonly shares: Shares;
}

const TARGETS = {
  [TCP_THROUGHPUT.name]: { vxlan: "≥ 2", routing: "≥ 0.8" },
  [PACKET_RATE.name]: { vxlan: "≥ 1.5" },
  [ROUND_TRIP.name]: { vxlan: "≤ 0.7" },
} as const;

export function compareNetworks(lab: Lab, rounds: number): Promise<Comparison> {
  return withNetworks(lab, async ({ nodes, workspace, pods: [sender, receiver], direct, service }) => {
    const scenarios = [
      ...Array.from(direct, ([family, routes]) => ({ name: `IPv${family}`, routes, measures: MEASURES })),
      ...Array.from(service, ([family, routes]) => ({
        name: `IPv${family} Service`,
        routes,
        measures: [TCP_THROUGHPUT],
      })),
    ].map((scenario) => ({ ...scenario, targets: TARGETS }));
    const [rows, shares] = await step("Measuring", ({ detail }) =>
      withShares(nodes, () => measureAll(scenarios, rounds, detail)),
    );
    const route = {
      from: await sender.network(),
      to: await receiver.network(),
      address: receiver.address(4),
    };
    const policy = await step("Measuring under NetworkPolicies", ({ detail }) =>
      measurePolicies({ workspace, receiver, receiverNode: nodes[1], route }, rounds, detail),
    );
    return {
      lab: lab.topology.options,
      bridgeNetfilter: hasBridgeNetfilter(),
      runSeconds: RUN_SECONDS,
      rows,
      policy,
      shares,
    };
  });
}
