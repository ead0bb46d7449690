/** These functions compare what the kernel's tables should hold with what they do hold. */
import { prefixKey } from "../../wire/ip/address.ts";
import type { InterfaceAddress, Neighbor, Netlink, Route, Rule } from "./index.ts";

export interface Tables {
  readonly addresses: readonly InterfaceAddress[];
  readonly neighbors: readonly Neighbor[];
  readonly routes: readonly Route[];
}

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

/** Puts `planned` in the place of `present`. A destination that is in both is never without a route. */
export function syncRoutes(netlink: Netlink, present: readonly Route[], planned: readonly Route[]): void {
  for (const route of without(planned, present, routeKey)) netlink.replaceRoute(route);
  for (const route of staleRoutes(present, planned)) netlink.deleteRoute(route);
}

/** Deletions go first: an IPv4 address takes along those that were added to its subnet after it. */
export function syncAddresses(
  netlink: Netlink,
  present: readonly InterfaceAddress[],
  planned: readonly InterfaceAddress[],
): void {
  for (const address of staleAddresses(present, planned)) netlink.deleteAddress(address);
  for (const address of without(planned, present, addressKey)) netlink.replaceAddress(address);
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

function ruleKey({ priority, source, mark, mask = mark, table }: Rule): string {
  return `${priority} ${prefixKey(source)} ${mark}/${mask} ${table}`;
}

function routeSlot({ table, destination, metric }: Route): string {
  return `${table} ${prefixKey(destination)} ${metric}`;
}

function routeKey(route: Route): string {
  return `${routeSlot(route)} ${route.ifindex} ${route.gateway} ${route.source} ${route.local ?? false} ${route.type}`;
}
