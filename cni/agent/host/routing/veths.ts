/** The agent keeps the node's end of each pod's veth as the pod needs it. The pod's end is the pod's to change. */
import { MAX_LINK_MTU } from "../../../../link/core/constants.ts";
import { ROUTER_MAC } from "../../../../link/datapath/devices/ethernet.ts";
import { restoreLink } from "../../../../link/datapath/devices/link-attributes.ts";
import type { Link, Netlink } from "../../../../link/datapath/netlink/index.ts";
import { anyContains, type Prefix } from "../../../../link/wire/ip/address.ts";
import { IPV6_MIN_MTU } from "../../../../link/wire/ip/ip.ts";
import { type Plan, type PodInterface, planHostEnd } from "./plan.ts";

export interface PodState {
  readonly veth: string;
  readonly alias?: string;
  readonly pod: PodInterface;
  /** What the node itself holds on the pod's link. */
  readonly own: readonly Prefix[];
}

export interface VethRepair {
  readonly plan: Plan;
  /** Restores the device's attributes, and returns whether it changed any. */
  restore(): boolean;
}

/** The MTU and the pod's MAC follow the pod's end, where a chained plugin such as `tuning` may have set them. */
export function planVeth(netlink: Netlink, veth: Link, { alias, pod, own }: PodState): VethRepair {
  const podEnd = netlink.getPeer(veth);
  // A veth drops a packet that is too large for its other end, and tells nobody.
  const mtu = podEnd && Math.min(Math.max(podEnd.mtu, IPV6_MIN_MTU), MAX_LINK_MTU);
  const isNewMac = podEnd?.mac !== undefined && !podEnd.mac.equals(pod.mac);
  // KubeVirt also gives that end another MAC, but then a VM has the first one, and the pod's addresses with it.
  const mac = isNewMac && holdsAddress(netlink, veth, pod) ? podEnd.mac : pod.mac;
  const plan = planHostEnd({ name: veth.name, ifindex: veth.index }, pod, own);
  return {
    plan: { ...plan, neighbors: plan.neighbors.map((neighbor) => ({ ...neighbor, mac })) },
    restore: () => restoreLink(netlink, veth, { mtu, mac: ROUTER_MAC, noArp: false, alias }),
  };
}

/** Finds a veth that was renamed by its alias, and gives it its name back. Returns false if there is none. */
export function restoreVethName(netlink: Netlink, name: string, alias: string | undefined): boolean {
  const veth = alias && netlink.listLinks().find((link) => link.kind === "veth" && link.alias === alias);
  if (veth) restoreLink(netlink, veth, { name });
  return Boolean(veth);
}

function holdsAddress(netlink: Netlink, veth: Link, { prefixes }: PodInterface): boolean {
  return netlink.listPeerAddresses(veth).some((address) => anyContains(prefixes, address));
}
