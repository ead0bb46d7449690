/** Traffic as production has it: through a ClusterIP, under default deny at both ends. VXLAN has the Service only. */

import { waitFor } from "../../../process/wait.ts";
import { Workspace } from "../../fixtures/pods.ts";
import type { Lab } from "../../lab.ts";
import type { Sandbox } from "../../machine/sandbox.ts";
import { Metrics } from "../../probes/metrics.ts";
import { IPERF_PORT, ping, type Route } from "../../probes/traffic.ts";
import { step } from "../../support/progress.ts";
import { buildVxlan, type Endpoint, type Pair, removeBaselines } from "../baselines.ts";
import { type BenchCase, type Figure, interleave } from "../case.ts";
import { CONNECTION_RATE, type Measure, PACKET_RATE, REQUEST_TIME, TCP_THROUGHPUT } from "../measure.ts";
import { createService, PROTOCOLS, servicePort } from "../service.ts";
import { startPair, warmRoute } from "../variants.ts";

const TARGETS = new Map<Measure, string>([
  [TCP_THROUGHPUT, "≥ 1.6"],
  [PACKET_RATE, "≥ 1.5"],
  [REQUEST_TIME, "≤ 0.6"],
  [CONNECTION_RATE, "≥ 1"],
]);

export const benchCase: BenchCase = {
  summary: "through a ClusterIP and under default deny, against VXLAN through the same Service",
  needs: { underlayFamily: "dual" },

  async run(lab: Lab, rounds: number): Promise<Figure[]> {
    const [first = "", second = ""] = lab.cluster().nodes.slice(-2);
    const nodes = [lab.host(first), lab.host(second)] as const;
    await removeBaselines(nodes);
    const workspace = await Workspace.createUnique(lab.cluster(), "bench");
    try {
      const pairs = { aerolink: await startPair(workspace), vxlan: await buildVxlan(lab, nodes) };
      const clusterIps = await createService(workspace, {
        aerolink: pairs.aerolink[1],
        vxlan: pairs.vxlan[1],
      });
      for (const family of clusterIps.keys()) await warmRoute(pairs.aerolink, family);
      await denyByDefault(workspace, nodes, pairs.aerolink);

      const figures: Figure[] = [];
      for (const [family, address] of clusterIps) {
        const routeOf = (network: keyof typeof pairs): Route => {
          const [sender, receiver] = pairs[network];
          return { from: sender.place, to: receiver.place, address, port: servicePort(network) };
        };
        figures.push(...(await compare(`IPv${family}`, routeOf("aerolink"), routeOf("vxlan"), rounds)));
      }
      return figures;
    } finally {
      await removeBaselines(nodes);
      await workspace.remove();
    }
  },
};

/** Resolves once both nodes enforce it. The pods may then use one port, and nothing else. */
async function denyByDefault(
  workspace: Workspace,
  nodes: Pair<Sandbox>,
  [sender, receiver]: Pair<Endpoint>,
): Promise<void> {
  const policy = (name: string, rules: object): object => ({
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    metadata: { name, namespace: workspace.name },
    spec: { podSelector: {}, policyTypes: ["Ingress", "Egress"], ...rules },
  });
  const peers = [{ podSelector: {} }];
  const ports = PROTOCOLS.map((protocol) => ({ protocol, port: IPERF_PORT }));
  await workspace.cluster.apply(
    policy("default-deny", {}),
    policy("one-port", { ingress: [{ from: peers, ports }], egress: [{ to: peers, ports }] }),
  );
  for (const node of nodes) {
    await waitFor(`${node.name} to apply the policies`, async () => {
      const metrics = await Metrics.scrape([node]);
      return (
        metrics.sum("aerolink_policy_in_sync") === 1 && metrics.sum("aerolink_policy_isolated_interfaces") > 0
      );
    });
  }
  if ((await ping(sender.place, receiver.address(4))).length > 0)
    throw new Error("The sender can ping the receiver, so the default deny is not in force");
}

function compare(title: string, aerolink: Route, vxlan: Route, rounds: number): Promise<Figure[]> {
  return step(`Measuring ${title} through a Service`, async ({ detail }) => {
    for (const route of [aerolink, vxlan])
      await waitFor("kube-proxy to take up the Service", () => REQUEST_TIME.take(route));
    const figures: Figure[] = [];
    for (const [{ name, unit, take }, target] of TARGETS) {
      detail(name);
      const samples = await interleave(rounds, { aerolink: () => take(aerolink), vxlan: () => take(vxlan) });
      figures.push({
        name: `${name}, ${title} Service under policy`,
        unit,
        samples: samples.aerolink,
        baseline: { name: "VXLAN", samples: samples.vxlan },
        target,
      });
    }
    return figures;
  });
}
