/**
 * Where a data packet goes: the sending and origin rules of draft-templin-aerolink-55 §3.9 and §3.12.
 * datapath/bpf/forwarding.h makes the same decisions in the kernel, function for function.
 */
import { type Address, type Endpoint, sameEndpoint } from "../wire/address.ts";
import { type Drop, drop } from "../wire/drop.ts";
import type { ForwardingTable, Path } from "./forwarding-table.ts";
import type { Millis } from "./timers.ts";

export interface Addresses {
  readonly source: Address;
  readonly destination: Address;
}

export interface Hop<Kind extends string> {
  readonly kind: Kind;
  readonly path: Path;
}

/** `resolve`: a Predirect might find a shorter way. */
export type Outbound = Hop<"direct"> | (Hop<"relayed"> & { readonly resolve: boolean }) | Drop;

/** Whether this node's Relay is handing its Client a packet for the outside. */
export function leavesLink(table: ForwardingTable, from: Endpoint, destination: Address): boolean {
  const route = table.match(destination)?.route;
  return route?.kind === "outside" && sameEndpoint(route.gateway, from);
}

/** The path that a packet came by, if that neighbor may send from this source. */
export function checkOrigin(
  table: ForwardingTable,
  now: Millis,
  from: Endpoint,
  { source, destination }: Addresses,
): Hop<"accepted"> | Drop {
  const path = table.path(from);
  if (!path) return drop("unknown_neighbor");
  if (path.trusted || leavesLink(table, from, destination)) return { kind: "accepted", path };
  const entry = table.match(source);
  const route = entry?.route;
  if (!entry || route?.kind !== "neighbor" || !route.accept || !sameEndpoint(route.peer, from)) {
    return drop("forged_source");
  }
  entry.acceptedAt = now;
  return { kind: "accepted", path };
}

/** A Client's packet from one of its own prefixes, or from the outside. */
export function routeOutbound(table: ForwardingTable, now: Millis, packet: Addresses): Outbound {
  const source = table.match(packet.source)?.route;
  const gateway = source?.kind === "outside" ? source.gateway : undefined;
  if (!source || (source.kind !== "local" && !gateway)) return drop("forged_source");
  const entry = table.match(packet.destination);
  if (!entry) return drop("no_route");
  const { route } = entry;
  if (route.kind === "local" || route.kind === source.kind) return drop("loop");
  if (gateway) return relayed(table.path(gateway), false);
  if (route.kind === "outside") return relayed(table.defaultPath, false);

  const peer = route.kind === "neighbor" && route.forward ? route.peer : undefined;
  const grant = peer && table.grant({ source: source.prefix, peer });
  const direct = peer && table.path(peer);
  if (grant && direct?.proven) {
    entry.forwardedAt = now;
    grant.usedAt = now;
    return { kind: "direct", path: direct };
  }
  return relayed(table.defaultPath, !grant);
}

function relayed(path: Path | undefined, resolve: boolean): Outbound {
  return path ? { kind: "relayed", path, resolve } : drop("no_route");
}

/** A packet that crosses a Server or Relay. */
export function routeTransit(
  table: ForwardingTable,
  now: Millis,
  from: Path,
  destination: Address,
): Hop<"forwarded"> | Drop {
  const entry = table.match(destination);
  if (entry?.route.kind === "neighbor" && entry.route.forward) {
    const path = table.path(entry.route.peer);
    if (!path || sameEndpoint(path.peer, from.peer)) return drop("loop");
    entry.forwardedAt = now;
    return { kind: "forwarded", path };
  }
  // What came from a Relay never goes back to one, and a Relay has no default.
  const path = from.trusted ? undefined : table.defaultPath;
  return path ? { kind: "forwarded", path } : drop("no_route");
}
