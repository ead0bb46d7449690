/** A sender and a receiver on each of the networks that the benchmark compares, with one Service before the receivers. */
import { FAMILIES, type Family } from "../../link/wire/ip/address.ts";
import { waitFor } from "../../process/wait.ts";
import { type RunningPod, Workspace } from "../fixtures/pods.ts";
import type { Lab } from "../lab.ts";
import type { Sandbox } from "../machine/sandbox.ts";
import { ping, type Route } from "../probes/traffic.ts";
import { step } from "../support/progress.ts";
import {
  buildRouted,
  buildVxlan,
  type Endpoint,
  endpointOf,
  type Pair,
  removeBaselines,
} from "./baselines.ts";
import { byKey } from "./case.ts";
import { NETWORKS, type Network } from "./measure.ts";
import { awaitService, createService, denyByDefault, servicePort } from "./service.ts";

export type Routes = Readonly<Record<Network, Route>>;

export interface Networks {
  /** The cluster's last two. */
  readonly nodes: Pair<Sandbox>;
  readonly workspace: Workspace;
  /** Aerolink's, on the default link. */
  readonly pods: Pair<RunningPod>;
  /** From each sender to its receiver's own address. */
  readonly direct: ReadonlyMap<Family, Routes>;
  /** The same through the ClusterIP. */
  readonly service: ReadonlyMap<Family, Routes>;
  /** From then on, Aerolink's pods may use only the port that the measures use. The baselines have no policy. */
  denyByDefault(): Promise<void>;
}

const WARM_UP = { count: 20, intervalMs: 10 };

/** Runs `task` once every route works, and then removes it all. */
export async function withNetworks<T>(lab: Lab, task: (networks: Networks) => Promise<T>): Promise<T> {
  const [first, second] = lab.cluster().nodes.slice(-2);
  if (!first || !second || lab.topology.options.underlayFamily !== "dual") {
    throw new Error(
      "The benchmark needs two nodes on a dual-stack underlay; after `lab down` it starts its own",
    );
  }
  const nodes = [lab.host(first), lab.host(second)] as const;
  await removeBaselines(nodes);
  const workspace = await Workspace.createUnique(lab.cluster(), "bench");
  try {
    return await task(await step("Building the networks", () => build(lab, workspace, nodes)));
  } finally {
    await removeBaselines(nodes);
    await workspace.remove();
  }
}

async function build(lab: Lab, workspace: Workspace, nodes: Pair<Sandbox>): Promise<Networks> {
  const pods = await workspace.startPods([
    { name: "sender", node: nodes[0].name },
    { name: "receiver", node: nodes[1].name },
  ]);
  const pairs: Record<Network, Pair<Endpoint>> = {
    aerolink: [await endpointOf(pods[0]), await endpointOf(pods[1])],
    routing: await buildRouted(lab, nodes),
    vxlan: await buildVxlan(lab, nodes),
  };
  const routesTo = (target: (network: Network) => Pick<Route, "address" | "port">): Routes =>
    byKey(NETWORKS, (network) => ({
      from: pairs[network][0].place,
      to: pairs[network][1].place,
      ...target(network),
    }));
  const clusterIps = await createService(
    workspace,
    byKey(NETWORKS, (network) => pairs[network][1]),
  );
  const direct = new Map(
    FAMILIES.map((family) => [
      family,
      routesTo((network) => ({ address: pairs[network][1].address(family) })),
    ]),
  );
  const service = new Map(
    Array.from(clusterIps, ([family, address]) => [
      family,
      routesTo((network) => ({ address, port: servicePort(network) })),
    ]),
  );

  // Neighbors get resolved, and Aerolink finds its direct path.
  for (const { from, address } of [...direct.values()].flatMap((routes) => Object.values(routes))) {
    const losesNothing = async (): Promise<boolean> =>
      (await ping(from, address, WARM_UP)).length === WARM_UP.count;
    await waitFor(`${address} to answer`, losesNothing, { timeoutMs: 20_000 });
  }
  for (const routes of service.values()) await awaitService(routes.aerolink);
  return {
    nodes,
    workspace,
    pods,
    direct,
    service,
    denyByDefault: () => denyByDefault(workspace, nodes, pairs.aerolink),
  };
}
