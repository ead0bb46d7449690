/** The lab's switch has one bridge for each segment. It is a sandbox of its own, with no route out. */
import { FAMILIES, type Family } from "../../link/wire/ip/address.ts";
import { run } from "../support/run.ts";
import {
  addressOn,
  behindNat,
  gatewayOn,
  type HostPlan,
  SERVICE_RANGES,
  type Segment,
  segmentOf,
  type Topology,
} from "../topology.ts";
import { Nat } from "./nat.ts";
import { type NetworkPlace, Sandbox } from "./sandbox.ts";

/** Holds the bridges. Its ports are named `HOST-INTERFACE`, as in `c1-n2-eth0`. */
export const SWITCH = new Sandbox("switch");

/** A new network namespace copies some of these from the machine. The lab behaves alike on any. */
const BASE_SYSCTLS = {
  "net/ipv4/ip_forward": 0,
  "net/ipv4/conf/all/rp_filter": 0,
  "net/ipv4/conf/default/rp_filter": 0,
  "net/ipv6/conf/all/forwarding": 0,
  "net/ipv6/conf/all/disable_ipv6": 0,
  "net/ipv6/conf/default/disable_ipv6": 0,
};
export const FALLBACK_METRIC = 4096;
export const PREFIX_LENGTH: Record<Family, number> = { 4: 24, 6: 64 };

export async function createSwitch(topology: Topology): Promise<void> {
  await SWITCH.create();
  await SWITCH.writeSysctls({
    ...BASE_SYSCTLS,
    "net/ipv6/conf/default/accept_dad": 0,
    "net/bridge/bridge-nf-call-iptables": 0,
    "net/bridge/bridge-nf-call-ip6tables": 0,
  });
  await ipBatch(
    SWITCH,
    segmentsOf(topology).flatMap((segment) => [
      `link add ${segment.name} mtu ${segment.mtu} type bridge mcast_snooping 0`,
      ...bringUp(segment, (family) => gatewayOn(segment, family)),
    ]),
  );
}

export async function connect(sandbox: Sandbox, host: HostPlan, topology: Topology): Promise<void> {
  const { underlays, management } = topology;
  await sandbox.writeSysctls(BASE_SYSCTLS);
  await ipBatch(SWITCH, plug(host, management, sandbox, management.name));
  if (host.hasNat) await connectThroughNat(sandbox, host, topology);
  else
    await ipBatch(
      SWITCH,
      underlays.flatMap((underlay) => plug(host, underlay, sandbox, underlay.name)),
    );

  // A host keeps its static addresses when a test bounces an interface, as it would with a network manager.
  await sandbox.writeSysctls(
    Object.fromEntries(
      segmentsOf(topology).flatMap(({ name }) => [
        [`net/ipv6/conf/${name}/keep_addr_on_down`, 1],
        [`net/ipv6/conf/${name}/accept_dad`, 0],
      ]),
    ),
  );
  const uplink = segmentOf(host, underlays[0]);
  await ipBatch(sandbox, [
    "link set lo up",
    ...[...underlays.map((underlay) => segmentOf(host, underlay)), management].flatMap((segment) =>
      bringUp(segment, (family) => addressOn(segment, host, family)),
    ),
    // The switch forwards nothing. Service addresses need a route all the same, also while the uplink is down.
    ...uplink.families.map((family) => `route add default via ${gatewayOn(uplink, family)}`),
    ...FAMILIES.map(
      (family) => `route add default via ${gatewayOn(management, family)} metric ${FALLBACK_METRIC}`,
    ),
    // kube-proxy keeps a node's own source address, which must be one that the API server can answer on mgmt0.
    ...FAMILIES.map(
      (family) => `route add ${SERVICE_RANGES[family].apiServer} via ${gatewayOn(management, family)}`,
    ),
    ...(host.hasNat ? underlays.slice(1).flatMap(routesThroughNat) : []),
  ]);
}

/** The NAT takes the host's place on the switch, and its addresses. */
async function connectThroughNat(sandbox: Sandbox, host: HostPlan, topology: Topology): Promise<void> {
  const nat = new Nat(host, topology);
  await nat.sandbox.create();
  await nat.sandbox.writeSysctls({
    ...BASE_SYSCTLS,
    "net/ipv4/ip_forward": 1,
    "net/ipv4/conf/all/send_redirects": 0,
    "net/ipv4/conf/default/send_redirects": 0,
    "net/ipv6/conf/all/forwarding": 1,
    "net/ipv6/conf/default/accept_dad": 0,
  });
  await nat.reset();
  for (const [index, underlay] of topology.underlays.entries()) {
    const wan = { ...underlay, name: `wan${index}` };
    const lan = { ...behindNat(underlay), name: `lan${index}` };
    await ipBatch(SWITCH, plug(host, underlay, nat.sandbox, wan.name));
    await ipBatch(nat.sandbox, [
      addVeth(lan.name, underlay.mtu, sandbox, underlay.name),
      ...bringUp(wan, (family) => addressOn(wan, host, family)),
      ...bringUp(lan, (family) => gatewayOn(lan, family)),
      ...(index === 0 ? wan.families.map((family) => `route add default via ${gatewayOn(wan, family)}`) : []),
    ]);
  }
}

function routesThroughNat(underlay: Segment): string[] {
  return underlay.families.map((family) => {
    const network = `${addressOn(underlay, { number: 0 }, family)}/${PREFIX_LENGTH[family]}`;
    return `route add ${network} via ${gatewayOn(behindNat(underlay), family)}`;
  });
}

/** Runs `ip` commands in one process. The lines are the lab's own, never a user's text. */
export async function ipBatch(place: NetworkPlace, lines: readonly string[]): Promise<void> {
  await run(place.inNetwork(["ip", "-batch", "-"]), { input: `${lines.join("\n")}\n` });
}

export function segmentsOf({ underlays, management }: Topology): Segment[] {
  return [...underlays, management];
}

/** For the switch: a port for the host, whose other end is `device` in `sandbox`. */
function plug(host: HostPlan, { name, mtu }: Segment, sandbox: Sandbox, device: string): string[] {
  const port = `${host.name}-${name}`;
  return [addVeth(port, mtu, sandbox, device), `link set ${port} master ${name} up`];
}

function addVeth(name: string, mtu: number, sandbox: Sandbox, peer: string): string {
  return `link add ${name} mtu ${mtu} type veth peer name ${peer} mtu ${mtu} netns ${sandbox.pid}`;
}

function bringUp({ name, families }: Segment, addressIn: (family: Family) => string): string[] {
  return [
    `link set ${name} up`,
    ...families.map(
      (family) =>
        `address add ${addressIn(family)}/${PREFIX_LENGTH[family]} dev ${name}${family === 6 ? " nodad" : ""}`,
    ),
  ];
}
