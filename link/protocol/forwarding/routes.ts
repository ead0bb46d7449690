/** These are the entries of a `ForwardingTable`, and the interface through which the kernel gets a copy of them. */

import type { Via } from "../../core/datagram.ts";
import type { Millis } from "../../core/timers.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Prefix } from "../../wire/ip/address.ts";
import type { Neighbor } from "../neighbor/neighbor.ts";
import type { PathUse } from "./path-use.ts";

/** An attachment is where a local prefix's packets are delivered: a pod's veth, or the host's own stack. */
export type Attachment =
  { readonly kind: "pod"; readonly ifindex: number; readonly mac: Buffer } | { readonly kind: "host" };

/** A local route is for a prefix that this Client holds. */
export interface LocalRoute {
  readonly kind: "local";
  readonly prefix: Prefix;
  readonly attachment: Attachment;
  /** Why none of the pod's packets may bypass the host's stack, if they may not. */
  readonly viaStack?: readonly StackReason[];
}

export type StackReason = "policy" | "shaping" | "subnet";

/** A Client's route for all that is not on the link, which then goes by the Relays. */
export interface OutsideRoute {
  readonly kind: "outside";
  readonly prefix: Prefix;
  /** The Relay on this machine, if it uses this Client as its gateway to the outside. */
  readonly gateway?: NodeId;
}

/** A neighbor route says which neighbor holds a prefix, or leads to it. */
export interface NeighborRoute {
  readonly kind: "neighbor";
  readonly prefix: Prefix;
  readonly neighbor: NodeId;
  readonly generation: number;
  /** Packets for the prefix may be sent to the neighbor. */
  readonly forward: boolean;
  /** The neighbor may send packets from the prefix. */
  readonly accept: boolean;
  readonly departed?: boolean;
}

/** A route that comes from the settings, and so has no generation. */
export function staticRoute(
  prefix: Prefix,
  neighbor: NodeId,
  { accept }: { accept: boolean },
): NeighborRoute {
  return { kind: "neighbor", prefix, neighbor, generation: 0, forward: true, accept };
}

/** A service route says only that the prefix is somewhere on the link. A Client sends its packets to a Server. */
export interface ServiceRoute {
  readonly kind: "service";
  readonly prefix: Prefix;
  /** The prefix has just moved, so the slow path must see every packet for it that the kernel would refuse. */
  readonly departed?: boolean;
}

export type Route = LocalRoute | NeighborRoute | OutsideRoute | ServiceRoute;

/**
 * A grant says that a neighbor accepts direct packets from one of our prefixes. A route to the neighbor is not
 * enough: a Client has many prefixes, and the neighbor knows only those that sent it a Predirect.
 */
export interface Grant {
  readonly source: Prefix;
  readonly neighbor: NodeId;
}

export interface RouteUse {
  forwardedAt: Millis;
  acceptedAt: Millis;
}

export interface TableContents {
  readonly neighbors: readonly Neighbor[];
  readonly routes: readonly Route[];
  readonly grants: readonly Grant[];
  readonly clusterPrefixes: ReadonlyMap<number, readonly Prefix[]>;
  readonly defaultNeighbor: NodeId | undefined;
}

/**
 * A `TableMirror` keeps the kernel's copy of the table. A neighbor is set before anything names it, and
 * deleted after. No two neighbors have a path to the same endpoint at once.
 */
export interface TableMirror {
  setNeighbor(neighbor: Neighbor): void;
  deleteNeighbor(id: NodeId): void;
  setDefault(id: NodeId): void;
  /** Replaces a peer cluster's prefixes. With none, the cluster is forgotten. */
  setClusterPrefixes(clusterId: number, prefixes: readonly Prefix[]): void;
  setRoute(route: Route, use: RouteUse): void;
  deleteRoute(prefix: Prefix): void;
  setGrant(grant: Grant): void;
  deleteGrant(grant: Grant): void;
  routeUse(prefix: Prefix): RouteUse | undefined;
  grantUse(grant: Grant): Millis | undefined;
  pathUse(id: NodeId, via: Via): PathUse | undefined;
}
