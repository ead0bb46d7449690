/** Compares a plan with what the kernel has. */
import type { InterfaceAddress, Neighbor, Route, Rule } from "../../../link/datapath/netlink/index.ts";
import { prefixKey } from "../../../link/wire/address.ts";
import type { Plan } from "./plan.ts";

/** The part of a plan that lives in the kernel's tables. */
export type Tables = Omit<Plan, "sysctls">;

/** The entries of `tables` that `other` lacks, or has in another form. */
export function subtract(tables: Tables, other: Tables): Tables {
  return {
    addresses: without(tables.addresses, other.addresses, addressKey),
    neighbors: without(tables.neighbors, other.neighbors, neighborKey),
    routes: without(tables.routes, other.routes, routeKey),
  };
}

/** Routes that no planned route will take the place of. The others change with no gap in between. */
export function staleRoutes(present: readonly Route[], planned: readonly Route[]): Route[] {
  return without(present, planned, routeSlot);
}

export function staleAddresses(
  present: readonly InterfaceAddress[],
  planned: readonly InterfaceAddress[],
): InterfaceAddress[] {
  return without(present, planned, addressKey);
}

/** The rules that `others` lacks. */
export function subtractRules(rules: readonly Rule[], others: readonly Rule[]): Rule[] {
  return without(rules, others, ruleKey);
}

function without<T>(entries: readonly T[], others: readonly T[], key: (entry: T) => string): T[] {
  const keys = new Set(others.map(key));
  return entries.filter((entry) => !keys.has(key(entry)));
}

function addressKey(address: InterfaceAddress): string {
  return `${address.ifindex} ${prefixKey(address)}`;
}

function neighborKey({ ifindex, address, mac }: Neighbor): string {
  return `${ifindex} ${address} ${mac.toString("hex")}`;
}

function ruleKey({ priority, source, mark, table }: Rule): string {
  return `${priority} ${prefixKey(source)} ${mark} ${table}`;
}

function routeSlot({ table, destination, metric }: Route): string {
  return `${table} ${prefixKey(destination)} ${metric}`;
}

function routeKey(route: Route): string {
  return `${routeSlot(route)} ${route.ifindex} ${route.gateway} ${route.source} ${route.local ?? false}`;
}
