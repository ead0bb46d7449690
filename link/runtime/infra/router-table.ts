/** The router table is a kernel routing table that holds what a Relay has learned from routers. */
import type { Logger } from "pino";
import type { RouterState } from "../../bgp/router-session.ts";
import { syncRoutes } from "../../datapath/netlink/diff.ts";
import { Netlink, type NextHop, type Route } from "../../datapath/netlink/index.ts";
import type { Address } from "../../wire/ip/address.ts";

/** `proto bgp`, to ip-route(8). */
const RTPROT_BGP = 186;
const FIRST_TABLE = 17_500_000;
const FIRST_METRIC = 1024;

/**
 * Only pods' outside traffic on a Relay's node is looked up here. So no router can divert the node's own
 * traffic, and what a killed Relay leaves behind has no effect. `port` is the link's.
 */
export function routerTable(port: number): number {
  return FIRST_TABLE + port;
}

/** Empties the router tables of all links. */
export function clearRouterTables(netlink: Netlink): void {
  const isOurs = ({ table = 0 }: Route): boolean => table > FIRST_TABLE && table <= routerTable(0xffff);
  for (const route of netlink.listRoutes(RTPROT_BGP).filter(isOurs)) netlink.deleteRoute(route);
}

/** Makes the table hold these routes and no others. Of two routers with one route, the earlier is used. */
export function syncRouterTable(port: number, routers: readonly RouterState["routes"][], log: Logger): void {
  const table = routerTable(port);
  using netlink = Netlink.open();
  try {
    const hops = new Map<Address, NextHop | undefined>();
    const wanted = routers.flatMap((routes, rank) =>
      routes.flatMap(({ prefix, via }): Route[] => {
        if (!hops.has(via)) hops.set(via, netlink.lookupRoute(via));
        const hop = hops.get(via);
        if (!hop || hop.local) return [];
        const nextHop = { ifindex: hop.ifindex, gateway: hop.gateway ?? via };
        return [
          { ...nextHop, destination: prefix, metric: FIRST_METRIC + rank, protocol: RTPROT_BGP, table },
        ];
      }),
    );
    const present = netlink.listRoutes(RTPROT_BGP).filter((route) => route.table === table);
    syncRoutes(netlink, present, wanted);
  } catch (error) {
    log.warn({ cause: (error as Error).message }, "cannot install the routers' routes; will try again");
  }
}
