/** One sender's throughput to a peered cluster, against that to another node of its own. IPv6 joins any two. */

import { settleAll } from "../../../process/attempts.ts";
import { waitFor } from "../../../process/wait.ts";
import { exportService, importedAddress } from "../../fixtures/exports.ts";
import { peerClusters } from "../../fixtures/peers.ts";
import { type RunningPod, Workspace } from "../../fixtures/pods.ts";
import type { Lab } from "../../lab.ts";
import { IPERF_PORT, ping, type Route } from "../../probes/traffic.ts";
import { step } from "../../support/progress.ts";
import { type BenchCase, type Figure, interleave } from "../case.ts";
import { TCP_THROUGHPUT } from "../measure.ts";

const SERVICE = { ipFamilies: ["IPv6"], ports: [{ port: IPERF_PORT }] };
const WARM_UP = { count: 50, intervalMs: 10 };

type Routes = Readonly<Record<"pod" | "Service", Route>>;

export const benchCase: BenchCase = {
  summary: "across two peered clusters, against inside one",
  needs: { clusters: 2, nodes: [1, 2] },

  async run(lab: Lab, rounds: number): Promise<Figure[]> {
    const clusters = [lab.cluster("c2"), lab.cluster("c1")] as const;
    const [home, abroad] = await Workspace.createAcross(clusters, "bench");
    let unpeer: (() => Promise<void>) | undefined;
    try {
      unpeer = await step("Peering c1 and c2", () => peerClusters(...clusters));
      const [inside, across] = await step("Starting pods and exporting their Services", async () => {
        const [sender] = await home.startPods([{ name: "sender", node: "c2-n1" }]);
        return [
          await routesTo(sender, home, { name: "near", node: "c2-n2", workspace: home }),
          await routesTo(sender, home, { name: "far", node: "c1-n1", workspace: abroad }),
        ];
      });
      return await step("Measuring", async () => [
        await compare("pod", inside, across, rounds),
        await compare("Service", inside, across, rounds),
      ]);
    } finally {
      await settleAll([home.remove(), abroad.remove()]);
      await unpeer?.();
    }
  },
};

/** Starts a receiver, and returns once the direct path and kube-proxy are ready for it. */
async function routesTo(
  sender: RunningPod,
  home: Workspace,
  { name, node, workspace }: { name: string; node: string; workspace: Workspace },
): Promise<Routes> {
  const [receiver] = await workspace.startPods([{ name, node, labels: { app: name } }]);
  await exportService(workspace, name, SERVICE);
  const pod = { from: await sender.network(), to: await receiver.network(), address: receiver.address(6) };
  const losesNothing = async (): Promise<boolean> =>
    (await ping(pod.from, pod.address, WARM_UP)).length === WARM_UP.count;
  await waitFor(`${name} to answer`, losesNothing);
  const Service = { ...pod, address: await importedAddress(home, name) };
  await waitFor(`kube-proxy to take up ${name}`, () => TCP_THROUGHPUT.take(Service));
  return { pod, Service };
}

async function compare(
  target: keyof Routes,
  inside: Routes,
  across: Routes,
  rounds: number,
): Promise<Figure> {
  const samples = await interleave(rounds, {
    inside: () => TCP_THROUGHPUT.take(inside[target]),
    across: () => TCP_THROUGHPUT.take(across[target]),
  });
  return {
    name: `TCP to a ${target} in another cluster`,
    unit: TCP_THROUGHPUT.unit,
    samples: samples.across,
    baseline: { name: "in the same cluster", samples: samples.inside },
    target: "≥ 0.9",
  };
}
