/**
 * The networks that Aerolink is compared with. They are built in the same two nodes as its pods, so they
 * cross the same underlay, under the same kube-proxy rules.
 */
import { existsSync } from "node:fs";
import { FAMILIES, type Family } from "../../link/wire/ip/address.ts";
import { uninterrupted } from "../../process/interrupt.ts";
import type { RunningPod } from "../fixtures/pods.ts";
import type { Lab } from "../lab.ts";
import { ipBatch } from "../machine/network.ts";
import type { NetworkPlace, Sandbox } from "../machine/sandbox.ts";
import { attempt } from "../support/run.ts";

/** Where a pod would be. */
export interface Endpoint {
  readonly place: NetworkPlace;
  address(family: Family): string;
}

export type Pair<T> = readonly [sender: T, receiver: T];

/** The device that a baseline's packets travel over. */
export interface Carrier {
  readonly device: string;
  readonly mtu: number;
  readonly family: Family;
  addressOf(node: Sandbox): string;
}

/** One node's part of a baseline. */
interface Side {
  readonly node: Sandbox;
  /** Names its subnets. */
  readonly number: number;
}

const ROUTED = { namespace: "bench-routed", veth: "aero-routed", firstNumber: 101 };
const VXLAN = {
  namespace: "bench-vxlan",
  veth: "bridged0",
  bridge: "aero-bridge",
  device: "vxlan0",
  firstNumber: 111,
};
const VXLAN_OVERHEAD = { 4: 50, 6: 70 };
const FLANNEL_PORT = 8472;

export async function endpointOf(pod: RunningPod): Promise<Endpoint> {
  return { place: await pod.network(), address: (family) => pod.address(family) };
}

/** Whether bridged packets meet netfilter, as they must on a Flannel node. Loading it is the machine's affair. */
export function hasBridgeNetfilter(): boolean {
  return existsSync("/proc/sys/net/bridge/bridge-nf-call-iptables");
}

/** A veth a pod and a route a node: no tunnel at all, unless the routes lead into a `carrier`. */
export function buildRouted(lab: Lab, nodes: Pair<Sandbox>, carrier?: Carrier): Promise<Pair<Endpoint>> {
  return buildBothSides(nodes, ROUTED.firstNumber, async (own, peer) => {
    const endpoint = await addEndpoint(own, ROUTED, carrier?.mtu ?? lab.topology.options.underlayMtu);
    await ipBatch(
      own.node,
      FAMILIES.flatMap((family) => [
        `address add ${interfaceAddress(own, family, 1)} dev ${ROUTED.veth}`,
        `route replace ${subnet(peer, family)} ${carrier ? `dev ${carrier.device}` : `via ${lab.address(peer.node.name, family)}`}`,
      ]),
    );
    return endpoint;
  });
}

/** As Flannel forwards: pods on a bridge, and a route with static neighbors into a VXLAN device. */
export function buildVxlan(
  lab: Lab,
  nodes: Pair<Sandbox>,
  carrier: Carrier = underlayOf(lab),
): Promise<Pair<Endpoint>> {
  const { veth, bridge, device } = VXLAN;
  const mtu = carrier.mtu - VXLAN_OVERHEAD[carrier.family];
  const macOf = ({ number }: Side): string => `02:00:00:00:00:${number.toString(16)}`;
  return buildBothSides(nodes, VXLAN.firstNumber, async (own, peer) => {
    const endpoint = await addEndpoint(own, VXLAN, mtu);
    const tunnel = `id 1 local ${carrier.addressOf(own.node)} dev ${carrier.device} dstport ${FLANNEL_PORT} nolearning`;
    await ipBatch(own.node, [
      `link add ${bridge} mtu ${mtu} up type bridge`,
      `link set ${veth} master ${bridge}`,
      `link add ${device} address ${macOf(own)} mtu ${mtu} up type vxlan ${tunnel}`,
      ...FAMILIES.flatMap((family) => [
        `address add ${interfaceAddress(own, family, 1)} dev ${bridge}`,
        `neighbor add ${address(peer, family, 0)} lladdr ${macOf(peer)} dev ${device} nud permanent`,
        `route add ${subnet(peer, family)} via ${address(peer, family, 0)} dev ${device} onlink`,
      ]),
    ]);
    await own.node.run([
      "bridge",
      "fdb",
      "add",
      macOf(peer),
      "dev",
      device,
      "dst",
      carrier.addressOf(peer.node),
    ]);
    return endpoint;
  });
}

function underlayOf(lab: Lab): Carrier {
  const { options, nodeFamilies } = lab.topology;
  const addressOf = (node: Sandbox): string => lab.address(node.name);
  return { device: "eth0", mtu: options.underlayMtu, family: nodeFamilies[0], addressOf };
}

/** Removes whatever there is of both, also after a run that was killed. */
export function removeBaselines(nodes: Pair<Sandbox>): Promise<void> {
  const routes = [0, 1].flatMap((offset) =>
    FAMILIES.map((family) => subnet({ number: ROUTED.firstNumber + offset }, family)),
  );
  const lines = [
    ...[ROUTED.veth, VXLAN.veth, VXLAN.bridge, VXLAN.device].map((name) => `link delete ${name}`),
    ...routes.map((route) => `route delete ${route}`),
    ...[ROUTED, VXLAN].map(({ namespace }) => `netns delete ${namespace}`),
  ];
  return uninterrupted(async () => {
    for (const node of nodes) {
      for (const line of lines) await attempt(node.enter(["ip", ...line.split(" ")]));
    }
  });
}

async function buildBothSides(
  [first, second]: Pair<Sandbox>,
  firstNumber: number,
  build: (own: Side, peer: Side) => Promise<Endpoint>,
): Promise<Pair<Endpoint>> {
  const a = { node: first, number: firstNumber };
  const b = { node: second, number: firstNumber + 1 };
  return [await build(a, b), await build(b, a)];
}

async function addEndpoint(
  side: Side,
  names: { namespace: string; veth: string },
  mtu: number,
): Promise<Endpoint> {
  const { namespace, veth } = names;
  await side.node.run(["ip", "netns", "add", namespace]);
  await side.node.run([
    ...["ip", "link", "add", veth, "mtu", `${mtu}`, "up", "type", "veth"],
    ...["peer", "name", "eth0", "mtu", `${mtu}`, "netns", namespace],
  ]);
  const place = side.node.innerNetwork(`/run/netns/${namespace}`);
  await ipBatch(place, [
    "link set eth0 up",
    ...FAMILIES.flatMap((family) => [
      `address add ${interfaceAddress(side, family, 2)} dev eth0`,
      `route add default via ${address(side, family, 1)}`,
    ]),
  ]);
  return { place, address: (family) => address(side, family, 2) };
}

function address({ number }: Pick<Side, "number">, family: Family, host: number): string {
  return family === 4 ? `198.18.${number}.${host}` : `fd00:198:18:${number}::${host}`;
}

function subnet(side: Pick<Side, "number">, family: Family): string {
  return `${address(side, family, 0)}/${family === 4 ? 24 : 64}`;
}

function interfaceAddress(side: Side, family: Family, host: number): string {
  return `${address(side, family, host)}/${family === 4 ? "24" : "64 nodad"}`;
}
