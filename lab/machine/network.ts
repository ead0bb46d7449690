/** The lab's wires: one bridge for each segment, in a sandbox of their own with no way out. */
import { FAMILIES, type Family } from "../../link/wire/address.ts";
import { run } from "../support/run.ts";
import { addressOn, gatewayOn, type HostPlan, type Segment, type Topology } from "../topology.ts";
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
const FALLBACK_METRIC = 4096;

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
      `link add ${segment.name} mtu ${segment.mtu} up type bridge mcast_snooping 0`,
      ...segment.families.map((family) => addAddress(segment, gatewayOn(segment, family), family)),
    ]),
  );
}

export async function connect(sandbox: Sandbox, host: HostPlan, topology: Topology): Promise<void> {
  const segments = segmentsOf(topology);
  await sandbox.writeSysctls(BASE_SYSCTLS);
  await ipBatch(
    SWITCH,
    segments.flatMap(({ name, mtu }) => [
      `link add ${host.name}-${name} mtu ${mtu} type veth peer name ${name} mtu ${mtu} netns ${sandbox.pid}`,
      `link set ${host.name}-${name} master ${name} up`,
    ]),
  );
  // A host keeps its static addresses when a test bounces an interface, as it would with a network manager.
  await sandbox.writeSysctls(
    Object.fromEntries(
      segments.flatMap(({ name }) => [
        [`net/ipv6/conf/${name}/keep_addr_on_down`, 1],
        [`net/ipv6/conf/${name}/accept_dad`, 0],
      ]),
    ),
  );
  const [uplink] = topology.underlays;
  await ipBatch(sandbox, [
    "link set lo up",
    ...segments.flatMap((segment) => [
      `link set ${segment.name} up`,
      ...segment.families.map((family) => addAddress(segment, addressOn(segment, host, family), family)),
    ]),
    // The gateways forward nothing. Service addresses need a route all the same, also while the uplink is down.
    ...uplink.families.map((family) => `route add default via ${gatewayOn(uplink, family)}`),
    ...FAMILIES.map(
      (family) => `route add default via ${gatewayOn(topology.management, family)} metric ${FALLBACK_METRIC}`,
    ),
  ]);
}

/** Runs `ip` commands in one process. The lines are the lab's own, never a user's text. */
export async function ipBatch(place: NetworkPlace, lines: readonly string[]): Promise<void> {
  await run(place.inNetwork(["ip", "-batch", "-"]), { input: `${lines.join("\n")}\n` });
}

function segmentsOf({ underlays, management }: Topology): Segment[] {
  return [...underlays, management];
}

function addAddress(segment: Segment, address: string, family: Family): string {
  return `address add ${address}/${family === 4 ? "24" : "64 nodad"} dev ${segment.name}`;
}
