/**
 * Other software may change a device of ours, and this file undoes that. udev, for one, gives a new device a MAC
 * of its own choosing, and may do so after we have set ours. What forwarding does not depend on stays as others
 * set it: the queue length, the group, alternative names, promiscuous mode and the root qdisc.
 */
import type { Link, Netlink } from "../netlink/index.ts";
import type { LinkChange } from "../netlink/links.ts";

/** An attribute that is unset here may have any value. */
export type LinkAttributes = Partial<Pick<Link, "name" | "mtu" | "mac" | "noArp" | "alias">> &
  Pick<LinkChange, "autoLinkLocal">;

/**
 * Gives the device these attributes, takes it out of any bridge, bond or VRF, and brings it up. Returns whether
 * it changed anything. The kernel drops a device's permanent neighbors when its MAC or its ARP flag changes.
 */
export function restoreLink(netlink: Netlink, link: Link, wanted: LinkAttributes): boolean {
  const differing = <K extends "name" | "mtu" | "noArp" | "alias">(key: K): LinkAttributes[K] =>
    wanted[key] === link[key] ? undefined : wanted[key];
  const change: LinkChange = {
    name: differing("name"),
    mtu: differing("mtu"),
    noArp: differing("noArp"),
    alias: differing("alias"),
    mac: wanted.mac && link.mac?.equals(wanted.mac) ? undefined : wanted.mac,
    master: link.master === undefined ? undefined : 0,
  };
  if (link.up && Object.values(change).every((value) => value === undefined)) return false;
  // Before Linux 6.2, only a device that is down can be renamed.
  if (change.name !== undefined) netlink.setLink(link.index, { up: false });
  netlink.setLink(link.index, change);
  // This follows the MTU, since a device below 1280 has no IPv6 settings.
  const { autoLinkLocal } = wanted;
  if (autoLinkLocal !== undefined) netlink.setLink(link.index, { autoLinkLocal });
  netlink.setLink(link.index, { up: true });
  return true;
}
