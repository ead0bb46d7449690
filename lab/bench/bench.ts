/** Pod to pod across two nodes: Aerolink beside plain routing, and beside a bridge with kernel VXLAN. */
import { FAMILIES } from "../../link/wire/address.ts";
import type { Lab } from "../lab.ts";
import type { Sandbox } from "../machine/sandbox.ts";
import { type Shares, withShares } from "../probes/metrics.ts";
import { type RunningPod, Workspace } from "../probes/pods.ts";
import { ping, tcpThroughput } from "../probes/traffic.ts";
import { step } from "../support/progress.ts";
import { waitFor } from "../support/wait.ts";
import type { LabOptions } from "../topology.ts";
import {
  buildRouted,
  buildVxlan,
  type Endpoint,
  hasBridgeNetfilter,
  type Pair,
  removeBaselines,
} from "./baselines.ts";
import { byKey } from "./case.ts";
import {
  MEASURES,
  measureAll,
  NETWORKS,
  type Row,
  RUN_SECONDS,
  type Scenario,
  TCP_THROUGHPUT,
} from "./measure.ts";
import { measurePolicies, type PolicyRow } from "./policy.ts";
import { createService, servicePort } from "./service.ts";

export interface Comparison {
  readonly lab: LabOptions;
  readonly bridgeNetfilter: boolean;
  readonly runSeconds: number;
  readonly rows: readonly Row[];
  readonly policy: PolicyRow;
  /** Of all that Aerolink carried during the rounds. */
  readonly shares: Shares;
}

const WARM_UP = { count: 20, intervalMs: 10 };

export async function compareNetworks(lab: Lab, rounds: number): Promise<Comparison> {
  const [first, second] = lab.cluster().nodes.slice(-2);
  if (!first || !second || lab.topology.options.underlayFamily !== "dual") {
    throw new Error(
      "The benchmark needs two nodes on a dual-stack underlay; after `lab down` it starts its own",
    );
  }
  const nodes = [lab.host(first), lab.host(second)] as const;
  const workspace = await Workspace.createUnique(lab.cluster(), "bench");
  try {
    const pods = await step("Starting pods", () =>
      workspace.startPods([
        { name: "sender", node: first },
        { name: "receiver", node: second },
      ]),
    );
    const scenarios = await step("Building the baselines", () => prepare(lab, workspace, nodes, pods));
    const [rows, shares] = await step("Measuring", ({ detail }) =>
      withShares(nodes, () => measureAll(scenarios, rounds, detail)),
    );
    const [sender, receiver] = pods;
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
  } finally {
    await removeBaselines(nodes);
    await workspace.remove();
  }
}

async function prepare(
  lab: Lab,
  workspace: Workspace,
  nodes: Pair<Sandbox>,
  [sender, receiver]: Pair<RunningPod>,
): Promise<Scenario[]> {
  await removeBaselines(nodes);
  const pairs = {
    aerolink: [await endpointOf(sender), await endpointOf(receiver)] as const,
    routing: await buildRouted(lab, nodes),
    vxlan: await buildVxlan(lab, nodes),
  };
  const scenarios = FAMILIES.map((family) => ({
    name: `IPv${family}`,
    measures: MEASURES,
    routes: byKey(NETWORKS, (network) => {
      const [from, to] = pairs[network];
      return { from: from.place, to: to.place, address: to.address(family) };
    }),
  }));

  // Neighbors get resolved, and Aerolink finds its direct path.
  for (const { name, routes } of scenarios) {
    for (const [network, { from, address }] of Object.entries(routes)) {
      const losesNothing = async (): Promise<boolean> =>
        (await ping(from, address, WARM_UP)).length === WARM_UP.count;
      await waitFor(`${name} to cross ${network}`, losesNothing, { timeoutMs: 20_000 });
    }
  }

  const clusterIps = await createService(
    workspace,
    byKey(NETWORKS, (network) => pairs[network][1]),
  );
  const throughService = Array.from(clusterIps, ([family, address]) => ({
    name: `IPv${family} Service`,
    measures: [TCP_THROUGHPUT],
    routes: byKey(NETWORKS, (network) => {
      const [from, to] = pairs[network];
      return { from: from.place, to: to.place, address, port: servicePort(network) };
    }),
  }));
  for (const { name, routes } of throughService) {
    await waitFor(`kube-proxy to take up the ${name}`, () => tcpThroughput(routes.aerolink, RUN_SECONDS), {
      timeoutMs: 60_000,
    });
  }
  return [...scenarios, ...throughService];
}

async function endpointOf(pod: RunningPod): Promise<Endpoint> {
  return { place: await pod.network(), address: (family) => pod.address(family) };
}
