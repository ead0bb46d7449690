/** Keeps the node's end of each pod's veth as the pod needs it. The pod's end is the pod's to change. */
import { ROUTER_MAC } from "../../../link/datapath/ethernet.ts";
import { restoreLink } from "../../../link/datapath/link-attributes.ts";
import type { Link, Netlink } from "../../../link/datapath/netlink/index.ts";
import { MAX_LINK_MTU } from "../../../link/roles/constants.ts";
import { IPV6_MIN_MTU } from "../../../link/wire/ip.ts";

/**
 * Returns whether it changed anything. The MTU follows the pod's end, which a chained plugin may have set: a veth
 * drops a packet that is too large for its other end, and tells nobody.
 */
export function restoreVeth(netlink: Netlink, veth: Link, alias: string | undefined): boolean {
  const podMtu = netlink.getPeer(veth)?.mtu;
  const mtu = podMtu && Math.min(Math.max(podMtu, IPV6_MIN_MTU), MAX_LINK_MTU);
  return restoreLink(netlink, veth, { mtu, mac: ROUTER_MAC, noArp: false, alias });
}
