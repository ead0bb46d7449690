/** A host puts an address from each of its prefixes on the link's device, and routes the link's ranges into it. */
import { writeFileSync } from "node:fs";
import { deviceHasIpv6 } from "../datapath/ipv6.ts";
import { syncAddresses, syncRoutes } from "../datapath/netlink/diff.ts";
import type { Netlink, Route } from "../datapath/netlink/index.ts";
import { sysctlFile } from "../datapath/sysctl.ts";
import { familyOf, firstHost, type Prefix } from "../wire/ip/address.ts";

/** Marks our routes: `ip route show proto 175`. A node's agent, which has 174, would prune them. */
const PROTOCOL = 0xaf;
const USUAL_METRIC = 1024;
/** Loses to any route by which the host passes its prefix on to a network behind it. */
const LAST_RESORT_METRIC = 1_000_000;

/** Gives the device the first address of each of `own`, and routes `reach` into it, in the families of `own`. */
export function routeIntoLink(
  netlink: Netlink,
  device: { readonly name: string; readonly ifindex: number },
  own: readonly Prefix[],
  reach: readonly Prefix[],
): void {
  const { ifindex } = device;
  const wanted = own.map(firstHost);
  // A host that uses IPv6 on its uplink may still disable it for new devices.
  if (wanted.some((address) => familyOf(address) === 6) && !deviceHasIpv6(device.name))
    writeFileSync(sysctlFile(`ipv6/conf/${device.name}/disable_ipv6`), "0");
  const present = netlink.listAddresses().filter((it) => it.ifindex === ifindex && it.length === 128);
  syncAddresses(
    netlink,
    present,
    wanted.map((address) => ({ ifindex, address, length: 128 })),
  );

  const common = { ifindex, protocol: PROTOCOL };
  const planned: Route[] = [
    ...reach.flatMap((destination) => {
      const source = wanted.find((address) => familyOf(address) === familyOf(destination.address));
      return source === undefined ? [] : { ...common, destination, source, metric: USUAL_METRIC };
    }),
    // Without these, packets for the rest of the prefix would circle through the device.
    ...own
      .filter(({ length }) => length < 128)
      .map((destination) => ({ ...common, destination, metric: LAST_RESORT_METRIC, local: true })),
  ];
  const routes = netlink.listRoutes(PROTOCOL).filter((route) => route.ifindex === ifindex);
  syncRoutes(netlink, routes, planned);
}

/** No neighbor on the link may become the host's router. */
export function refuseAdvertisements(name: string): void {
  try {
    writeFileSync(sysctlFile(`ipv6/conf/${name}/accept_ra`), "0");
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ENOENT") throw error;
  }
}
