/** The policy routing that turns pods' outside traffic into a link's device, toward its Relays. */
import type { Route, Rule } from "../../../link/datapath/netlink/index.ts";
import { familyOf, fullLength, type Prefix, unspecified } from "../../../link/wire/address.ts";
import type { Device } from "../station.ts";
import { ROUTE_PROTOCOL } from "./plan.ts";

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
  const common = { table: FIRST_TABLE + port, protocol: ROUTE_PROTOCOL };
  const families = new Set(servicePrefixes.map(({ address }) => familyOf(address)));
  return {
    routes: [...families].map((family) => ({
      ...common,
      destination: { address: unspecified(family), length: fullLength(family, 0) },
      ifindex,
      metric: METRIC,
    })),
    rules: servicePrefixes.map((source) => ({
      ...common,
      source,
      mark: DETOUR_MARK,
      priority: RULE_PRIORITY,
    })),
  };
}
