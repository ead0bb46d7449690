/** A repair brings the node's veths, routes, rules, addresses, neighbors and sysctls back to plan. */

import { offloadDevicePort } from "../../../../link/datapath/devices/offload-devices.ts";
import { vxlanDevicePort } from "../../../../link/datapath/devices/vxlan-device.ts";
import {
  staleAddresses,
  staleRoutes,
  subtract,
  subtractRules,
  type Tables,
} from "../../../../link/datapath/netlink/diff.ts";
import type { Link, Netlink } from "../../../../link/datapath/netlink/index.ts";
import {
  type Address,
  contains,
  familyOf,
  type Prefix,
  parsePrefix,
} from "../../../../link/wire/ip/address.ts";
import { attemptAll } from "../../../../process/attempts.ts";
import { isLinkDeviceName, isVethName } from "../../../protocol/names.ts";
import type { Detour } from "./detour.ts";
import type { Kernel } from "./kernel.ts";
import type { Device } from "./plan.ts";
import { mergePlans, type Plan, planLink, ROUTE_PROTOCOL } from "./plan.ts";
import { type PodState, planVeth } from "./veths.ts";

export interface HostState {
  /** `own` is what the node itself holds on the link. */
  readonly links: readonly {
    device: Device;
    servicePrefixes: readonly Prefix[];
    own: readonly Prefix[];
    anycast?: readonly Address[];
  }[];
  readonly pods: readonly PodState[];
  readonly detours: readonly Detour[];
  /** Whether this is everything. After a restart, "not seen yet" looks just like "deleted". */
  readonly complete: boolean;
}

const LINK_LOCAL = parsePrefix("fe80::/10");

/** Returns how many things it changed. One that cannot be mended does not hold up the rest. */
export function repairHost(kernel: Kernel, interfaces: readonly Link[], state: HostState): number {
  const { netlink } = kernel;
  const byName = new Map(interfaces.map((link) => [link.name, link]));
  const veths = state.pods.flatMap((pod) => {
    const link = byName.get(pod.veth);
    return link ? planVeth(netlink, link, pod) : [];
  });
  const plan = mergePlans([
    ...state.links.map(({ device, servicePrefixes, own, anycast }) =>
      planLink(device, servicePrefixes, own, anycast),
    ),
    ...veths.map((veth) => veth.plan),
    ...state.detours.map(({ routes }) => ({ sysctls: [], addresses: [], neighbors: [], routes })),
  ]);

  let changes = 0;
  const repairTables = (): void => {
    const present = kernel.tables();
    const missing = subtract(plan, present);
    const pruning = state.complete ? pruningSteps(netlink, interfaces, state, plan, present) : [];
    const rules = ruleSteps(netlink, state);
    changes += rules.length + Object.values(missing).flat().length + pruning.length;
    // Pruning is last, because deleting an address takes along the routes that still have it as their source.
    const orderRules = (): void => {
      changes += netlink.precedeLocalRule(ROUTE_PROTOCOL);
    };
    attemptAll([() => kernel.add(missing), ...rules, orderRules, ...pruning]);
  };
  attemptAll([
    // Devices are first: a change to one can cost it its neighbors, and with too low an MTU it has no IPv6 sysctls.
    ...veths.map((veth) => () => {
      changes += Number(veth.restore());
    }),
    () => {
      changes += kernel.setSysctls(plan.sysctls);
      changes += kernel.setSysctls(forwardingSysctls(kernel, interfaces, plan));
    },
    repairTables,
  ]);
  return changes;
}

function ruleSteps(netlink: Netlink, { detours, complete }: HostState): (() => void)[] {
  const planned = detours.flatMap(({ rules }) => rules);
  const present = netlink.listRules(ROUTE_PROTOCOL);
  const stale = complete ? subtractRules(present, planned) : [];
  return [
    ...subtractRules(planned, present).map((rule) => () => netlink.addRule(rule)),
    ...stale.map((rule) => () => netlink.deleteRule(rule)),
  ];
}

function pruningSteps(
  netlink: Netlink,
  interfaces: readonly Link[],
  state: HostState,
  plan: Plan,
  present: Tables,
): (() => void)[] {
  const devices = new Set(state.links.map(({ device }) => device.ifindex));
  const known = new Set(state.pods.map(({ veth }) => veth));
  // A veth that we have no record of may serve a running pod. Its routes go when it does.
  const spared = new Set(
    interfaces.filter(({ name }) => isVethName(name) && !known.has(name)).map(({ index }) => index),
  );
  const onDevices = present.addresses.filter(
    ({ ifindex, address }) => devices.has(ifindex) && !contains(LINK_LOCAL, address),
  );

  const routes = staleRoutes(present.routes, plan.routes).filter(({ ifindex }) => !spared.has(ifindex));
  const addresses = staleAddresses(onDevices, plan.addresses);
  const hasDevice = (port: string): boolean =>
    state.links.some(({ device }) => device.name === `aerolink${port}`);
  const abandoned = interfaces.filter(({ name, index, kind }) => {
    const port = offloadDevicePort(name) ?? vxlanDevicePort(name);
    return port === undefined
      ? kind === "tun" && isLinkDeviceName(name) && !devices.has(index)
      : !hasDevice(port);
  });
  return [
    ...routes.map((route) => () => netlink.deleteRoute(route)),
    ...addresses.map((address) => () => netlink.deleteAddress(address)),
    ...abandoned.map(
      ({ index }) =>
        () =>
          netlink.deleteLink(index),
    ),
  ];
}

function forwardingSysctls(kernel: Kernel, interfaces: readonly Link[], plan: Plan): Plan["sysctls"] {
  const families = new Set(plan.routes.map(({ destination }) => familyOf(destination.address)));
  const sysctls: [string, string][] = families.has(4) ? [["ipv4/ip_forward", "1"]] : [];
  if (!families.has(6) || kernel.sysctl("ipv6/conf/all/forwarding") !== "0") return sysctls;
  // A router ignores Router Advertisements, and drops the routes they gave, unless accept_ra is 2.
  for (const { name } of interfaces) {
    const listens = kernel.sysctl(`ipv6/conf/${name}/accept_ra`) === "1";
    if (listens && kernel.sysctl(`ipv6/conf/${name}/forwarding`) === "0") {
      sysctls.push([`ipv6/conf/${name}/accept_ra`, "2"]);
    }
  }
  return [...sysctls, ["ipv6/conf/all/forwarding", "1"]];
}
