/**
 * One sender's throughput to a peered cluster, against that to another node of its own. IPv6 joins any two. Then the
 * same between encrypted links, against WireGuard by itself.
 */

import { settleAll } from "../../../process/attempts.ts";
import { waitFor } from "../../../process/wait.ts";
import { exportService, importedAddress } from "../../fixtures/exports.ts";
import { ExtraLink } from "../../fixtures/extra-link.ts";
import { peerClusters } from "../../fixtures/peers.ts";
import { type RunningPod, Workspace } from "../../fixtures/pods.ts";
import type { Lab } from "../../lab.ts";
import { IPERF_PORT, ping, type Route } from "../../probes/traffic.ts";
import { step } from "../../support/progress.ts";
import { endpointOf } from "../baselines.ts";
import { type BenchCase, type Figure, interleave } from "../case.ts";
import { compareEncrypted } from "../encrypted.ts";
import { TCP_THROUGHPUT } from "../measure.ts";
import { denyByDefault } from "../service.ts";

const SERVICE = { ipFamilies: ["IPv6"], ports: [{ port: IPERF_PORT }] };
const WARM_UP = { count: 50, intervalMs: 10 };
const ENCRYPTED = { encryption: "wireguard", servers: { replicas: 1 }, relays: { replicas: 1 } };
const ENCRYPTED_CIDRS = {
  c1: ["10.247.0.0/16", "fd12:3456:7800::/40"],
  c2: ["10.248.0.0/16", "fd12:3456:7900::/40"],
} as const;

type Routes = Readonly<Record<"pod" | "Service", Route>>;

export const benchCase: BenchCase = {
  summary: "across two peered clusters, against inside one, and encrypted against wireguard-go by itself",
  needs: { clusters: 2, nodes: [1, 2] },
  run: async (lab, rounds) => [
    ...(await measurePlain(lab, rounds)),
    ...(await measureEncrypted(lab, rounds)),
  ],
};

async function measurePlain(lab: Lab, rounds: number): Promise<Figure[]> {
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
}

async function measureEncrypted(lab: Lab, rounds: number): Promise<Figure[]> {
  const clusters = [lab.cluster("c2"), lab.cluster("c1")] as const;
  const links = [new ExtraLink(clusters[0], "encrypted"), new ExtraLink(clusters[1], "encrypted")] as const;
  const nodes = [lab.host("c2-n2"), lab.host("c1-n1")] as const;
  const [home, abroad] = await Workspace.createAcross(clusters, "bench");
  let unpeer: (() => Promise<void>) | undefined;
  try {
    const { name, annotations } = links[0];
    unpeer = await step("Peering two encrypted links", async () => {
      await settleAll([
        links[0].create(ENCRYPTED, ENCRYPTED_CIDRS.c2),
        links[1].create(ENCRYPTED, ENCRYPTED_CIDRS.c1),
      ]);
      return peerClusters(...clusters, { inviteFlags: ["--link", name], acceptFlags: ["--link", name] });
    });
    const [sender] = await home.startPods([{ name: "sender", node: nodes[0].name, annotations }]);
    const [receiver] = await abroad.startPods([{ name: "receiver", node: nodes[1].name, annotations }]);
    const pods = [await endpointOf(sender), await endpointOf(receiver)] as const;
    const blocks = (cidrs: readonly string[]): object[] => cidrs.map((cidr) => ({ ipBlock: { cidr } }));
    const deny = async (): Promise<void> => {
      await denyByDefault(home, [nodes[0]], pods, blocks(ENCRYPTED_CIDRS.c1));
      await denyByDefault(abroad, [nodes[1]], pods, blocks(ENCRYPTED_CIDRS.c2));
    };
    const pair = { title: "between clusters", nodes, pods, workspace: home };
    return await compareEncrypted(lab, { ...pair, denyByDefault: deny }, rounds);
  } finally {
    await settleAll([home.remove(), abroad.remove()]);
    await unpeer?.();
    await settleAll(links.map((link) => link.remove()));
  }
}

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
