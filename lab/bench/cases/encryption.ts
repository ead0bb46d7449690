/** An encrypted link against VXLAN that is carried over the same build of wireguard-go, between the same nodes. */
import { join } from "node:path";
import { FAMILIES } from "../../../link/wire/ip/address.ts";
import { waitFor } from "../../../process/wait.ts";
import { ExtraLink } from "../../fixtures/extra-link.ts";
import { Workspace } from "../../fixtures/pods.ts";
import type { Lab } from "../../lab.ts";
import { ipBatch } from "../../machine/network.ts";
import type { Sandbox } from "../../machine/sandbox.ts";
import { type Route, warmUp } from "../../probes/traffic.ts";
import { imagePrograms } from "../../programs.ts";
import { step } from "../../support/progress.ts";
import { attempt } from "../../support/run.ts";
import { buildVxlan, type Carrier, type Pair, removeBaselines } from "../baselines.ts";
import { type BenchCase, type Figure, interleave } from "../case.ts";
import { TCP_THROUGHPUT } from "../measure.ts";

const BASELINE = { device: "bench-wg", port: 51_820, subnet: "198.18.120" };
const WIREGUARD_OVERHEAD = { 4: 60, 6: 80 };
const CIDRS = ["10.247.0.0/16", "fd12:3456:7900::/40"];

export const benchCase: BenchCase = {
  summary: "An encrypted link, against VXLAN over the same wireguard-go",
  needs: {},

  async run(lab: Lab, rounds: number): Promise<Figure[]> {
    const [first = "", second = ""] = lab.cluster().nodes.slice(-2);
    const nodes = [lab.host(first), lab.host(second)] as const;
    const link = new ExtraLink(lab.cluster(), "encrypted");
    const workspace = await Workspace.createUnique(lab.cluster(), "bench");
    try {
      const { annotations } = link;
      const [sender, receiver] = await step("Starting an encrypted link and its pods", async () => {
        await link.create(
          { encryption: "wireguard", servers: { replicas: 1 }, relays: { replicas: 1 } },
          CIDRS,
        );
        return workspace.startPods([
          { name: "sender", node: first, annotations },
          { name: "receiver", node: second, annotations },
        ]);
      });
      await removeAll(nodes);
      const [near, far] = await buildVxlan(lab, nodes, await buildWireGuard(lab, nodes));
      const figures: Figure[] = [];
      for (const family of FAMILIES) {
        const [from, to] = [await sender.network(), await receiver.network()];
        const aerolink = { from, to, address: receiver.address(family) };
        const vxlan = { from: near.place, to: far.place, address: far.address(family) };
        figures.push(
          await step(`Measuring IPv${family}`, () => compare(`IPv${family}`, aerolink, vxlan, rounds)),
        );
      }
      return figures;
    } finally {
      await removeAll(nodes);
      await workspace.remove();
      await link.remove();
    }
  },
};

async function compare(name: string, aerolink: Route, vxlan: Route, rounds: number): Promise<Figure> {
  // Handshakes are made, and Aerolink finds its direct path.
  for (const route of [aerolink, vxlan]) await warmUp(route);
  const samples = await interleave(rounds, {
    aerolink: () => TCP_THROUGHPUT.take(aerolink),
    vxlan: () => TCP_THROUGHPUT.take(vxlan),
  });
  return {
    name: `Encrypted TCP throughput, ${name}`,
    unit: TCP_THROUGHPUT.unit,
    samples: samples.aerolink,
    baseline: { name: "VXLAN over wireguard-go", samples: samples.vxlan },
    target: "≥ 1",
  };
}

async function buildWireGuard(lab: Lab, nodes: Pair<Sandbox>): Promise<Carrier> {
  const { device, port, subnet } = BASELINE;
  const program = join(await imagePrograms(["wireguard-go"]), "wireguard-go");
  const mtu = lab.topology.options.underlayMtu - WIREGUARD_OVERHEAD[lab.topology.nodeFamilies[0]];
  const addressOf = (node: Sandbox): string => `${subnet}.${nodes.indexOf(node) + 1}`;
  for (const node of nodes) {
    await node.startDaemon(device, [program, "--foreground", device]);
    await waitFor(`wireguard-go on ${node.name}`, () => node.run(["wg", "show", device]));
    await node.run(["sh", "-c", `wg genkey | wg set ${device} listen-port ${port} private-key /dev/stdin`]);
    await ipBatch(node, [
      `address add ${addressOf(node)}/24 dev ${device}`,
      `link set ${device} mtu ${mtu} up`,
    ]);
  }
  for (const [node, peer] of [nodes, [nodes[1], nodes[0]] as const]) {
    const key = (await peer.run(["wg", "show", device, "public-key"])).trim();
    const reach = ["endpoint", `[${lab.address(peer.name)}]:${port}`, "allowed-ips", addressOf(peer)];
    await node.run(["wg", "set", device, "peer", key, ...reach]);
  }
  return { device, mtu, family: 4, addressOf };
}

/** wireguard-go ends with its device. */
async function removeAll(nodes: Pair<Sandbox>): Promise<void> {
  await removeBaselines(nodes);
  for (const node of nodes) await attempt(node.enter(["ip", "link", "delete", BASELINE.device]));
}
