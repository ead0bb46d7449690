/**
 * These functions find out whether this machine has IPv6. Administrators switch it off with a sysctl, or take it
 * out of the kernel at boot.
 */
import { closeSync, readFileSync } from "node:fs";
import { FAMILIES, type Family, familyOf } from "../wire/ip/address.ts";
import { ROUTER_MAC } from "./devices/ethernet.ts";
import { native } from "./native.ts";
import type { InterfaceAddress } from "./netlink/addresses.ts";
import type { Link } from "./netlink/links.ts";
import { sysctlFile } from "./sysctl.ts";

/** "disabled" is `disable_ipv6=1`. "absent" is the boot flag `ipv6.disable=1`, or a kernel built without IPv6. */
export type Ipv6State = "on" | "disabled" | "absent";

/** What this needs of `Netlink`, which itself asks `kernelHasIpv6`. */
interface Interfaces {
  listUsableAddresses(): InterfaceAddress[];
  getLink(ifindex: number): Link | undefined;
}

let hasStack: boolean | undefined;

/** Without an IPv6 stack there are no AF_INET6 sockets, no IPv6 sysctls and no IPv6 requests over netlink. */
export function kernelHasIpv6(): boolean {
  if (hasStack !== undefined) return hasStack;
  try {
    closeSync(native.udpOpen(6, 0));
    hasStack = true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "EAFNOSUPPORT") throw error;
    hasStack = false;
  }
  return hasStack;
}

/** For a device that does not exist, this says whether it would have IPv6 if it were created now. */
export function deviceHasIpv6(name: string): boolean {
  return kernelHasIpv6() && (readDisableIpv6(name) ?? readDisableIpv6("default")) === "0";
}

/** A machine that disables IPv6 for new devices, but has an IPv6 address on one of its own, still uses IPv6. */
export function ipv6State(netlink: Interfaces): Ipv6State {
  if (!kernelHasIpv6()) return "absent";
  const setting = readDisableIpv6("default");
  if (setting === undefined) return "absent";
  if (setting === "0") return "on";
  const isInUse = netlink.listUsableAddresses().some(({ address, ifindex }) => {
    const link = familyOf(address) === 6 ? netlink.getLink(ifindex) : undefined;
    return link?.ethernet && !link.mac?.equals(ROUTER_MAC);
  });
  return isInUse ? "on" : "disabled";
}

/** The families in which this machine, and its pods, can have addresses. */
export function usableFamilies(netlink: Interfaces): readonly Family[] {
  return ipv6State(netlink) === "on" ? FAMILIES : [4];
}

function readDisableIpv6(device: string): string | undefined {
  try {
    return readFileSync(sysctlFile(`ipv6/conf/${device}/disable_ipv6`), "latin1").trim();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
    throw error;
  }
}
