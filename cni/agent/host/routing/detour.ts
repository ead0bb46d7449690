/**
 * A detour is the policy routing that sends pods' traffic for the outside through a link's Relays. On a Relay's own
 * node, it sends that traffic on to the BGP routers.
 */
import type { Route, Rule } from "../../../../link/datapath/netlink/index.ts";
import { routerTable } from "../../../../link/runtime/infra/router-table.ts";
import type { Prefix } from "../../../../link/wire/ip/address.ts";
import type { Device } from "./plan.ts";
import { defaultRoutes, ROUTE_PROTOCOL } from "./plan.ts";

/**
 * nftables sets this on the packets that are to take the detour. It is clear of Cilium's 0xf00,
 * portmap's 0x2000, kube-proxy's 0xc000 and Calico's 0xffff0000. The rules also match the source,
 * which tells the links apart and leaves alone whatever else may carry the bit.
 */
export const DETOUR_MARK = 0x20;

const RULE_PRIORITY = 174;
/** A link's table is this plus its port. */
const FIRST_TABLE = 17_400_000;
const METRIC = 1024;

export interface Detour {
  readonly routes: readonly Route[];
  readonly rules: readonly Rule[];
}

export function planDetour(port: number, { ifindex }: Device, servicePrefixes: readonly Prefix[]): Detour {
  const table = FIRST_TABLE + port;
  const common = { table, protocol: ROUTE_PROTOCOL, ifindex, metric: METRIC };
  return {
    routes: defaultRoutes(servicePrefixes).map((destination) => ({ ...common, destination })),
    rules: rulesInto(table, servicePrefixes),
  };
}

/** On a Relay's node. The Relay fills the table, and what that lacks follows the node's own routes. */
export function planRouterExit(port: number, servicePrefixes: readonly Prefix[]): Detour {
  return { routes: [], rules: rulesInto(routerTable(port), servicePrefixes) };
}

function rulesInto(table: number, sources: readonly Prefix[]): Rule[] {
  const common = { table, protocol: ROUTE_PROTOCOL, mark: DETOUR_MARK, priority: RULE_PRIORITY };
  return sources.map((source) => ({ ...common, source }));
}
