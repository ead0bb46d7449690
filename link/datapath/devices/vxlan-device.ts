/**
 * A link's VXLAN device carries nothing. It holds the Client's VXLAN port, and so tells GRO and the network card that
 * segments at that port can be merged. The dispatcher then takes them from the underlay's device.
 */
import { VXLAN_PORT_OFFSET } from "../maps/layout.ts";
import type { Netlink } from "../netlink/index.ts";
import { ROUTER_MAC } from "./ethernet.ts";
import { restoreLink } from "./link-attributes.ts";

const STEM = "aerovx";

/** Returns the Client's port if `name` is a VXLAN device's. */
export function vxlanDevicePort(name: string): string | undefined {
  return new RegExp(`^${STEM}(\\d+)$`).exec(name)?.[1];
}

/**
 * Creates the device if it is missing, undoes what anyone has changed, and returns its ifindex. It comes up only
 * after `guard` has seen to it that it delivers nothing. It outlives the process.
 */
export function ensureVxlanDevice(
  netlink: Netlink,
  port: number,
  lastIndex: number | undefined,
  guard: (ifindex: number) => void,
): number {
  const name = `${STEM}${port}`;
  // One that has been renamed would still hold the port.
  const last = lastIndex === undefined ? undefined : netlink.getLink(lastIndex);
  let link = last?.kind === "vxlan" ? last : netlink.getLink(name);
  if (!link) {
    netlink.createIdleVxlan(name, port + VXLAN_PORT_OFFSET);
    link = netlink.getLink(name);
  }
  if (link?.kind !== "vxlan") throw new Error(`${name} is no VXLAN device`);
  guard(link.index);
  restoreLink(netlink, link, { name, mac: ROUTER_MAC, noArp: true, autoLinkLocal: false });
  return link.index;
}

export function removeVxlanDevice(netlink: Netlink, port: number): void {
  const link = netlink.getLink(`${STEM}${port}`);
  if (link) netlink.deleteLink(link.index);
}
