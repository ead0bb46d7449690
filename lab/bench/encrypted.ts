/** What the encrypted rows are held against: the same build of wireguard-go, between the same nodes. */
import { join } from "node:path";
import { FAMILIES, type Family } from "../../link/wire/ip/address.ts";
import { waitFor } from "../../process/wait.ts";
import type { Workspace } from "../fixtures/pods.ts";
import { UnderlayRig } from "../fixtures/underlays.ts";
import type { Lab } from "../lab.ts";
import { ipBatch } from "../machine/network.ts";
import type { Sandbox } from "../machine/sandbox.ts";
import { type Route, warmUp } from "../probes/traffic.ts";
import { imagePrograms } from "../programs.ts";
import { step } from "../support/progress.ts";
import { attempt } from "../support/run.ts";
import {
  buildRouted,
  buildVxlan,
  type Carrier,
  type Endpoint,
  type Pair,
  removeBaselines,
} from "./baselines.ts";
import { byKey, type Figure, interleave } from "./case.ts";
import { NETWORKS, type Network, TCP_THROUGHPUT } from "./measure.ts";
import { awaitService, createService, servicePort } from "./service.ts";

export interface EncryptedPair {
  /** It ends the name of each row. */
  readonly title: string;
  readonly nodes: Pair<Sandbox>;
  readonly pods: Pair<Endpoint>;
  /** The sender's. The Service is made there. */
  readonly workspace: Workspace;
  denyByDefault(): Promise<void>;
}

type Baseline = Exclude<Network, "aerolink">;

const WIREGUARD = { device: "bench-wg", port: 51_820, subnet: "198.18.120" };
const OVERHEAD = { 4: 60, 6: 80 };
/** Kilo, and Calico with WireGuard, route pods' packets straight into the device. */
const BASELINES = {
  routing: { name: "bare wireguard-go", target: "≥ 0.9" },
  vxlan: { name: "VXLAN over wireguard-go", target: "≥ 1" },
} as const;

/** Measures pod to pod, and then through a Service under a default deny: each with offloads and in wire mode. */
export async function compareEncrypted(lab: Lab, pair: EncryptedPair, rounds: number): Promise<Figure[]> {
  const { nodes, pods, workspace } = pair;
  await removeAll(nodes);
  try {
    const carrier = await buildWireGuard(lab, nodes);
    const ends: Record<Network, Pair<Endpoint>> = {
      aerolink: pods,
      routing: await buildRouted(lab, nodes, carrier),
      vxlan: await buildVxlan(lab, nodes, carrier),
    };
    const routesTo = (
      target: (network: Network) => Pick<Route, "address" | "port">,
    ): Record<Network, Route> =>
      byKey(NETWORKS, (network) => ({
        from: ends[network][0].place,
        to: ends[network][1].place,
        ...target(network),
      }));
    const receivers = byKey(NETWORKS, (network) => ends[network][1]);
    const clusterIps = await createService(workspace, receivers);

    const direct = new Map(
      FAMILIES.map((family) => [
        family,
        routesTo((network) => ({ address: receivers[network].address(family) })),
      ]),
    );
    // Handshakes are made, and Aerolink finds its direct path.
    await Promise.all([...direct.values()].flatMap((routes) => Object.values(routes).map(warmUp)));
    const open = await inBothModes(lab, pair, direct, "", ["routing", "vxlan"], rounds);

    const service = new Map(
      Array.from(clusterIps, ([family, address]) => [
        family,
        routesTo((network) => ({ address, port: servicePort(network) })),
      ]),
    );
    await pair.denyByDefault();
    for (const { aerolink } of service.values()) await awaitService(aerolink);
    return [
      ...open,
      ...(await inBothModes(lab, pair, service, " Service under policy", ["routing"], rounds)),
    ];
  } finally {
    await removeAll(nodes);
  }
}

async function inBothModes(
  lab: Lab,
  { title, nodes }: EncryptedPair,
  byFamily: ReadonlyMap<Family, Record<Network, Route>>,
  kind: string,
  baselines: readonly Baseline[],
  rounds: number,
): Promise<Figure[]> {
  const figures: Figure[] = [];
  const names = nodes.map(({ name }) => name);
  await using rig = new UnderlayRig(lab);
  for (const mode of ["offloads", "wire mode"]) {
    if (mode === "wire mode") await rig.wireMode("eth0", names);
    for (const [family, routes] of byFamily) {
      const name = `Encrypted TCP, IPv${family}${kind}, ${mode}, ${title}`;
      const takes = byKey(
        ["aerolink", ...baselines],
        (network) => () => TCP_THROUGHPUT.take(routes[network]),
      );
      const samples = await step(`Measuring ${name}`, () => interleave(rounds, takes));
      for (const each of baselines) {
        const baseline = { name: BASELINES[each].name, samples: samples[each] };
        const { target } = BASELINES[each];
        figures.push({ name, unit: TCP_THROUGHPUT.unit, samples: samples.aerolink, baseline, target });
      }
    }
  }
  return figures;
}

async function buildWireGuard(lab: Lab, nodes: Pair<Sandbox>): Promise<Carrier> {
  const { device, port, subnet } = WIREGUARD;
  const program = join(await imagePrograms(["wireguard-go"]), "wireguard-go");
  const mtu = lab.topology.options.underlayMtu - OVERHEAD[lab.topology.nodeFamilies[0]];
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
    const reach = ["endpoint", `[${lab.address(peer.name)}]:${port}`, "allowed-ips", "0.0.0.0/0,::/0"];
    await node.run(["wg", "set", device, "peer", key, ...reach]);
  }
  return { device, mtu, family: 4, addressOf };
}

/** wireguard-go ends with its device. */
async function removeAll(nodes: Pair<Sandbox>): Promise<void> {
  await removeBaselines(nodes);
  for (const node of nodes) await attempt(node.enter(["ip", "link", "delete", WIREGUARD.device]));
}
