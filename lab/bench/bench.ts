/** Pod to pod across two nodes: Aerolink beside plain routing, and beside a bridge with kernel VXLAN. */
import { availableParallelism, cpus, release } from "node:os";
import { FAMILIES } from "../../link/wire/address.ts";
import type { Lab } from "../lab.ts";
import type { Sandbox } from "../machine/sandbox.ts";
import { type Shares, withShares } from "../probes/metrics.ts";
import { type RunningPod, Workspace } from "../probes/pods.ts";
import { ping } from "../probes/traffic.ts";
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
import { byKey, MEASURES, measureAll, NETWORKS, type Row, RUN_SECONDS, type Scenario } from "./measure.ts";

export interface Report {
  readonly machine: { readonly cpu: string; readonly cores: number; readonly kernel: string };
  readonly lab: LabOptions;
  readonly bridgeNetfilter: boolean;
  readonly rounds: number;
  readonly runSeconds: number;
  readonly rows: readonly Row[];
  /** Of all that Aerolink carried during the rounds. */
  readonly shares: Shares;
}

export const DEFAULT_ROUNDS = 9;
export const MAX_ROUNDS = 200;
const WARM_UP = { count: 20, intervalMs: 10 };

export async function runBench(lab: Lab, rounds: number): Promise<Report> {
  const [first, second] = lab.cluster().nodes.slice(-2);
  if (!first || !second || lab.topology.options.underlayFamily !== "dual") {
    throw new Error(
      "The benchmark needs two nodes on a dual-stack underlay; after `lab down` it starts its own",
    );
  }
  const nodes = [lab.host(first), lab.host(second)] as const;
  const workspace = await Workspace.createUnique(lab.cluster(), "bench");
  try {
    const scenarios = await step("Starting pods and building the baselines", () =>
      prepare(lab, workspace, nodes),
    );
    const [rows, shares] = await step("Measuring", ({ detail }) =>
      withShares(nodes, () => measureAll(scenarios, MEASURES, rounds, detail)),
    );
    return {
      machine: { cpu: cpus()[0]?.model ?? "unknown", cores: availableParallelism(), kernel: release() },
      lab: lab.topology.options,
      bridgeNetfilter: hasBridgeNetfilter(),
      rounds,
      runSeconds: RUN_SECONDS,
      rows,
      shares,
    };
  } finally {
    await removeBaselines(nodes);
    await workspace.remove();
  }
}

async function prepare(lab: Lab, workspace: Workspace, nodes: Pair<Sandbox>): Promise<Scenario[]> {
  const [sender, receiver] = await workspace.startPods([
    { name: "sender", node: nodes[0].name },
    { name: "receiver", node: nodes[1].name },
  ]);
  await removeBaselines(nodes);
  const pairs = {
    aerolink: [await endpointOf(sender), await endpointOf(receiver)] as const,
    routing: await buildRouted(lab, nodes),
    vxlan: await buildVxlan(lab, nodes),
  };
  const scenarios = FAMILIES.map((family) => ({
    name: `IPv${family}`,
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
  return scenarios;
}

async function endpointOf(pod: RunningPod): Promise<Endpoint> {
  return { place: await pod.network(), address: (family) => pod.address(family) };
}
