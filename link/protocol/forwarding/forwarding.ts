/**
 * These functions decide whether a data packet is accepted and where it goes next: the sending and origin
 * rules of draft-templin-aerolink-55 §3.9 and §3.12. link/datapath/bpf/forwarding.h makes the same decisions
 * in the kernel, function for function.
 */

import type { Millis } from "../../core/timers.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Drop, drop } from "../../wire/drop.ts";
import type { Address, Addresses, Endpoint } from "../../wire/ip/address.ts";
import { choosePath, type Neighbor } from "../neighbor/neighbor.ts";
import type { ForwardingTable } from "./forwarding-table.ts";

export interface Hop<Kind extends string> {
  readonly kind: Kind;
  readonly neighbor: Neighbor;
}

/**
 * A Client sends a packet direct, or relayed by a Server. `resolve` says that a Predirect might find a direct
 * path.
 */
export type Outbound = Hop<"direct"> | (Hop<"relayed"> & { readonly resolve: boolean }) | Drop;

/** Whether this node's Relay is handing its Client a packet for the outside. */
export function leavesLink(table: ForwardingTable, from: NodeId, destination: Address): boolean {
  const route = table.match(destination)?.route;
  return route?.kind === "outside" && route.gateway === from;
}

/** The neighbor that a packet came from, if it may send from this source. */
export function checkOrigin(
  table: ForwardingTable,
  now: Millis,
  from: Endpoint,
  { source, destination }: Addresses,
): Hop<"accepted"> | Drop {
  const neighbor = table.neighborAt(from);
  if (!neighbor) return drop("unknown_neighbor");
  const accepted = { kind: "accepted", neighbor } as const;
  if (neighbor.trusted || leavesLink(table, neighbor.id, destination)) return accepted;
  if (neighbor.clusterId !== undefined)
    return table.inCluster(neighbor.clusterId, source) ? accepted : drop("forged_source");
  const entry = table.match(source);
  const route = entry?.route;
  if (!entry || route?.kind !== "neighbor" || !route.accept || route.neighbor !== neighbor.id) {
    return drop("forged_source");
  }
  entry.acceptedAt = now;
  return accepted;
}

/** Routes a packet that enters the link at a Client, from one of its own prefixes or from the outside. */
export function routeOutbound(table: ForwardingTable, now: Millis, packet: Addresses): Outbound {
  const source = table.match(packet.source)?.route;
  const gateway = source?.kind === "outside" ? source.gateway : undefined;
  if (!source || (source.kind !== "local" && !gateway)) return drop("forged_source");
  const entry = table.match(packet.destination);
  if (!entry) return drop("no_route");
  const { route } = entry;
  if (route.kind === "local" || route.kind === source.kind) return drop("loop");
  if (gateway) return relayed(table.neighbor(gateway), false);
  if (route.kind === "outside") return relayed(table.defaultNeighbor, false);

  const direct = route.kind === "neighbor" && route.forward ? table.neighbor(route.neighbor) : undefined;
  const grant = direct && table.grant({ source: source.prefix, neighbor: direct.id });
  if (grant && choosePath(direct)?.proven) {
    entry.forwardedAt = now;
    grant.usedAt = now;
    return { kind: "direct", neighbor: direct };
  }
  return relayed(table.defaultNeighbor, !grant);
}

function relayed(neighbor: Neighbor | undefined, resolve: boolean): Outbound {
  return neighbor ? { kind: "relayed", neighbor, resolve } : drop("no_route");
}

/** Routes a packet that crosses a Server or Relay. */
export function routeTransit(
  table: ForwardingTable,
  now: Millis,
  from: Neighbor,
  destination: Address,
): Hop<"forwarded"> | Drop {
  const entry = table.match(destination);
  if (entry?.route.kind === "neighbor" && entry.route.forward) {
    const neighbor = table.neighbor(entry.route.neighbor);
    // What came from a Relay never goes back to one. A Relay has no default.
    if (from.trusted && neighbor?.trusted && table.defaultNeighbor) return drop("no_route");
    if (!neighbor || neighbor.id === from.id) return drop("loop");
    // A peer cluster may not use our gateway to the outside.
    if (from.clusterId !== undefined && entry.route.prefix.length === 0) return drop("no_route");
    if (from.clusterId !== undefined && neighbor.clusterId !== undefined) {
      if (from.clusterId === neighbor.clusterId) return drop("loop");
      if (!from.transit || !neighbor.transit) return drop("no_route");
    }
    entry.forwardedAt = now;
    return { kind: "forwarded", neighbor };
  }
  const neighbor = from.trusted ? undefined : table.defaultNeighbor;
  return neighbor ? { kind: "forwarded", neighbor } : drop("no_route");
}
