/**
 * A service prefix is a range from which the link delegates: a pod CIDR, and nothing to do with Kubernetes'
 * Services. This file keeps a route for each, beneath the more specific routes of delegated prefixes.
 */
import { type Prefix, samePrefix } from "../../wire/ip/address.ts";
import type { Context } from "../context.ts";
import type { LinkSettings } from "../model.ts";

/** Covers both families. */
export const EVERYWHERE: Prefix = { address: 0n, length: 0 };

/** All that a Client reaches over the link: its own cluster's ranges, and its peers'. */
export function servedPrefixes({ servicePrefixes, peerPrefixes = [] }: LinkSettings): Prefix[] {
  return [...servicePrefixes, ...peerPrefixes];
}

/** Makes the table's `service` routes those of the settings. */
export function syncServiceRoutes(context: Context): void {
  const { table, settings, now } = context;
  for (const route of table.routes()) {
    const isStale = route.kind === "service" && !route.departed && !isServicePrefix(context, route.prefix);
    if (isStale) table.deleteRoute(route.prefix);
  }
  for (const prefix of servedPrefixes(settings)) {
    if (!table.route(prefix)) table.setRoute(now, { kind: "service", prefix });
  }
}

/** Takes away a delegated prefix's route. If a whole service prefix was delegated, that route returns. */
export function vacate(context: Context, prefix: Prefix): void {
  if (isServicePrefix(context, prefix)) context.table.setRoute(context.now, { kind: "service", prefix });
  else context.table.deleteRoute(prefix);
}

function isServicePrefix({ settings }: Context, prefix: Prefix): boolean {
  return servedPrefixes(settings).some((service) => samePrefix(service, prefix));
}
