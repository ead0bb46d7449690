/**
 * A Plan lists the addresses, neighbors, routes and sysctls that the agent wants, on the node or in a pod. It is
 * only data.
 */
import { ROUTER_MAC } from "../../../../link/datapath/devices/ethernet.ts";
import type { Tables } from "../../../../link/datapath/netlink/diff.ts";
import type { InterfaceAddress, Route } from "../../../../link/datapath/netlink/index.ts";
import {
  type Address,
  type Family,
  familyOf,
  firstHost,
  fullLength,
  type Prefix,
  parseAddress,
  unspecified,
} from "../../../../link/wire/ip/address.ts";

export interface Plan extends Tables {
  /** Paths under /proc/sys/net, and their values. */
  readonly sysctls: readonly (readonly [path: string, value: string])[];
}

export interface Device {
  readonly name: string;
  readonly ifindex: number;
}

/** One veth pair, as both of its ends see it. */
export interface PodInterface {
  readonly mac: Buffer;
  readonly prefixes: readonly Prefix[];
  /** Set if the agent serves the IPv6 prefix to guests of the pod: where its parts are. */
  readonly subnet?: readonly SubnetRoute[];
  /** The prefixes are still another pod's, so the node does not route them here. */
  readonly standby?: boolean;
}

/** With no gateway, the node finds each address by Neighbor Discovery. */
export type SubnetRoute = Pick<Route, "destination" | "gateway">;

/** Marks our routes: `ip route show proto 174`. iproute2's list gives it to nobody. */
export const ROUTE_PROTOCOL = 0xae;
export const GATEWAYS: Readonly<Record<Family, Address>> = {
  4: parseAddress("169.254.1.1"),
  6: parseAddress("fe80::1"),
};

/** A pod may hold a whole service prefix, so the two kinds of route must not collide. */
export const DELEGATED_METRIC = 512;
/** A part of a pod's prefix may be all of it. */
const SUBNET_METRIC = DELEGATED_METRIC - 1;
const USUAL_METRIC = 1024;
/** Loses to any route that a workload adds for the same prefix. */
const LAST_RESORT_METRIC = 1_000_000;
const LOCAL_TABLE = 255;
const LINK_LOCAL_LENGTH = 64;

/** The node's side of a link: its own prefixes, the routes to everybody else's, and where its Server answers. */
export function planLink(
  device: Device,
  servicePrefixes: readonly Prefix[],
  own: readonly Prefix[],
  anycast: readonly Address[] = [],
): Plan {
  const { name, ifindex } = device;
  const common = { ifindex, protocol: ROUTE_PROTOCOL };
  return {
    sysctls: [
      ...routerSysctls(name),
      // The larger of this and conf/all applies, so 2 (loose) holds whatever the host sets there.
      [`ipv4/conf/${name}/rp_filter`, "2"],
      // A node that uses IPv6 on its uplink may still disable it for new devices.
      ...(servicePrefixes.some(isIpv6) ? [[`ipv6/conf/${name}/disable_ipv6`, "0"] as const] : []),
    ],
    addresses: own.map((prefix) => hostAddress(ifindex, prefix)),
    neighbors: [],
    routes: [
      ...servicePrefixes.map((destination) => ({
        ...common,
        destination,
        source: sourceFor(destination, own),
        metric: USUAL_METRIC,
      })),
      // Without these, packets for the rest of the node's prefix would circle through the device.
      ...own
        .filter(isSubnet)
        .map((destination) => ({ ...common, destination, metric: DELEGATED_METRIC, local: true })),
      // Routes and not addresses, or the node might choose one as a source.
      ...anycast.map((address) => ({
        ...common,
        destination: { address, length: 128 },
        metric: USUAL_METRIC,
        local: true,
        table: LOCAL_TABLE,
      })),
    ],
  };
}

/** The node's end of a pod's veth. `own` is what the node holds on the pod's link. */
export function planHostEnd({ name, ifindex }: Device, pod: PodInterface, own: readonly Prefix[]): Plan {
  const nextHop = (prefix: Prefix): Address => (isIpv6(prefix) ? linkLocalOf(pod.mac) : firstHost(prefix));
  const ipv6 = pod.prefixes.some(isIpv6);
  return {
    sysctls: [...routerSysctls(name), [`ipv6/conf/${name}/disable_ipv6`, ipv6 ? "0" : "1"]],
    addresses: ipv6 ? [{ ifindex, address: GATEWAYS[6], length: LINK_LOCAL_LENGTH }] : [],
    neighbors: pod.prefixes.map((prefix) => ({ ifindex, address: nextHop(prefix), mac: pod.mac })),
    routes: [
      ...pod.prefixes.map((destination) => ({
        destination,
        gateway: nextHop(destination),
        metric: DELEGATED_METRIC,
      })),
      ...(pod.subnet ?? []).map((route) => ({ ...route, metric: SUBNET_METRIC })),
    ]
      .filter(() => !pod.standby)
      .map((route) => ({
        ...route,
        ifindex,
        source: sourceFor(route.destination, own),
        protocol: ROUTE_PROTOCOL,
      })),
  };
}

/** The pod's end. It leads everywhere, or only to the prefixes in `reach`. */
export function planPodEnd({ name, ifindex }: Device, pod: PodInterface, reach?: readonly Prefix[]): Plan {
  const families = new Set(pod.prefixes.map(({ address }) => familyOf(address)));

  const common = { ifindex, protocol: ROUTE_PROTOCOL };
  const outward = (reach ?? defaultRoutes(pod.prefixes))
    .filter(({ address }) => families.has(familyOf(address)))
    .map((destination) => ({
      ...common,
      destination,
      gateway: GATEWAYS[familyOf(destination.address)],
      // Two further interfaces on one link must not replace each other's routes.
      metric: reach ? USUAL_METRIC + ifindex : USUAL_METRIC,
    }));
  const isServed = (prefix: Prefix): boolean => pod.subnet !== undefined && isIpv6(prefix);
  // A pod that took all of a served prefix for its own could not reach its guests.
  const inward = pod.prefixes
    .filter((prefix) => isSubnet(prefix) && !isServed(prefix))
    .map((destination) => ({ ...common, destination, metric: LAST_RESORT_METRIC, local: true }));
  const linkLocal = { ifindex, address: linkLocalOf(pod.mac), length: LINK_LOCAL_LENGTH };
  return {
    sysctls: [
      [`ipv6/conf/${name}/accept_ra`, "0"],
      // Linux ignores the rest of an advertisement whose default route it cannot add beside ours.
      ...(pod.subnet ? [[`ipv6/conf/${name}/ra_defrtr_metric`, `${USUAL_METRIC + 1}`] as const] : []),
      [`ipv6/conf/${name}/disable_ipv6`, families.has(6) ? "0" : "1"],
    ],
    addresses: [
      // Debian's `dhclient -6` begins by flushing the interface's permanent global addresses.
      ...pod.prefixes.map((prefix) => ({
        ...hostAddress(ifindex, prefix),
        ...(isServed(prefix) && { dynamic: true }),
      })),
      ...(families.has(6) ? [linkLocal] : []),
    ],
    neighbors: [...families].map((family) => ({ ifindex, address: GATEWAYS[family], mac: ROUTER_MAC })),
    routes: [...outward, ...inward],
  };
}

/** The destination of a default route, for each family of these prefixes. */
export function defaultRoutes(prefixes: readonly Prefix[]): Prefix[] {
  const families = new Set(prefixes.map(({ address }) => familyOf(address)));
  return [...families].map((family) => ({ address: unspecified(family), length: fullLength(family, 0) }));
}

export function mergePlans(plans: readonly Plan[]): Plan {
  return {
    sysctls: plans.flatMap((plan) => plan.sysctls),
    addresses: plans.flatMap((plan) => plan.addresses),
    neighbors: plans.flatMap((plan) => plan.neighbors),
    routes: plans.flatMap((plan) => plan.routes),
  };
}

/** The modified EUI-64 address of RFC 4291 appendix A. */
export function linkLocalOf(mac: Buffer): Address {
  const eui64 = Buffer.concat([mac.subarray(0, 3), Buffer.of(0xff, 0xfe), mac.subarray(3)]);
  return (0xfe80n << 112n) | (eui64.readBigUInt64BE() ^ (0x02n << 56n));
}

/** A pod that sent Router Advertisements could otherwise become the node's router. */
function routerSysctls(name: string): Plan["sysctls"] {
  return [
    [`ipv4/conf/${name}/forwarding`, "1"],
    [`ipv6/conf/${name}/accept_ra`, "0"],
  ];
}

function hostAddress(ifindex: number, prefix: Prefix): InterfaceAddress {
  return { ifindex, address: firstHost(prefix), length: 128 };
}

function sourceFor(destination: Prefix, own: readonly Prefix[]): Address | undefined {
  const prefix = own.find((it) => isIpv6(it) === isIpv6(destination));
  return prefix && firstHost(prefix);
}

function isIpv6({ address }: Prefix): boolean {
  return familyOf(address) === 6;
}

function isSubnet({ length }: Prefix): boolean {
  return length < 128;
}
