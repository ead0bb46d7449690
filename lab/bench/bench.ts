/**
 * The main benchmark measures pod to pod across two nodes: on Aerolink, on plain routing, and on a bridge with
 * kernel VXLAN.
 */
import { FAMILIES } from "../../link/wire/ip/address.ts";
import { pause, waitFor } from "../../process/wait.ts";
import { type RunningPod, Workspace } from "../fixtures/pods.ts";
import { UnderlayRig } from "../fixtures/underlays.ts";
import type { Lab } from "../lab.ts";
import type { Sandbox } from "../machine/sandbox.ts";
import { type Shares, withShares } from "../probes/metrics.ts";
import { ping, tcpThroughput } from "../probes/traffic.ts";
import { step } from "../support/progress.ts";
import type { LabOptions } from "../topology.ts";
import {
  buildRouted,
  buildVxlan,
  endpointOf,
  hasBridgeNetfilter,
  type Pair,
  removeBaselines,
} from "./baselines.ts";
import { byKey } from "./case.ts";
import {
  MEASURES,
  measureAll,
  NETWORKS,
  PACKET_RATE,
  ROUND_TRIP,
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
const AGENTS_NOTICE_MS = 2_500;
const TARGETS = {
  direct: {
    [TCP_THROUGHPUT.name]: { vxlan: "≥ 1.5", routing: "≥ 0.8" },
    [PACKET_RATE.name]: { vxlan: "≥ 1.5" },
    [ROUND_TRIP.name]: { vxlan: "≤ 0.7" },
  },
  service: { [TCP_THROUGHPUT.name]: { vxlan: "≥ 1.3" } },
  onWire: { vxlan: "≥ 1.1" },
} as const;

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
      withShares(nodes, async () => [
        ...(await measureAll(scenarios, rounds, detail)),
        ...(await inWireMode(lab, () => measureAll(scenarios.map(onWire), rounds, detail))),
      ]),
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

async function inWireMode<T>(lab: Lab, task: () => Promise<T>): Promise<T> {
  await using rig = new UnderlayRig(lab);
  await rig.wireMode("eth0");
  await pause(AGENTS_NOTICE_MS);
  return await task();
}

function onWire(scenario: Scenario): Scenario {
  const isDirect = scenario.measures.includes(PACKET_RATE);
  const targets = { ...scenario.targets, [TCP_THROUGHPUT.name]: isDirect ? TARGETS.onWire : {} };
  return { ...scenario, name: `${scenario.name}, wire mode`, targets };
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
    targets: TARGETS.direct,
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
    targets: TARGETS.service,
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
