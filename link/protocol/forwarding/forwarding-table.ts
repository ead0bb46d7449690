/**
 * A `ForwardingTable` holds all that one role needs to move a data packet: its neighbors, its routes by
 * prefix, and its grants. The slow path reads it here. Every change is also written to a `TableMirror`, which
 * keeps the same entries in the eBPF maps for the fast path.
 */

import { sameVia, type Via } from "../../core/datagram.ts";
import type { Millis } from "../../core/timers.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import {
  type Address,
  type Addresses,
  covers,
  type Endpoint,
  endpointKey,
  type Family,
  type Prefix,
  prefixKey,
} from "../../wire/ip/address.ts";
import { PrefixMap } from "../../wire/ip/prefix-map.ts";
import { LARGE_PACKET_BYTES } from "../../wire/underlay-spec.ts";
import { DSCP_COUNT, isInfraNeighbor, type Neighbor, type NeighborTrust } from "../neighbor/neighbor.ts";
import { DirectSample } from "./direct-sample.ts";
import { latestOf, type PathUse, unused } from "./path-use.ts";
import type { Grant, Route, RouteUse, TableContents, TableMirror } from "./routes.ts";

export type * from "./routes.ts";

export interface RouteEntry extends RouteUse {
  readonly route: Route;
}

export interface GrantEntry {
  readonly grant: Grant;
  usedAt: Millis;
}

interface NeighborEntry {
  neighbor: Neighbor;
  references: number;
  /** How many routes forward to it. */
  forwards: number;
  sample?: DirectSample;
  /** What the slow path has carried on each of its paths. */
  uses: readonly PathUse[];
}

/**
 * Neighbors are reference-counted. One exists while it is a Server or Relay, is retained, or is named by a
 * route, a grant or the default.
 */
export class ForwardingTable {
  readonly #neighbors = new Map<NodeId, NeighborEntry>();
  readonly #origins = new Map<string, NeighborEntry>();
  readonly #routes = new PrefixMap<RouteEntry>();
  readonly #grants = new Map<string, GrantEntry>();
  readonly #clusterPrefixes = new Map<number, PrefixMap<Prefix>>();
  #default: NodeId | undefined;
  #mirror: TableMirror | undefined;
  /** Hears of each neighbor that comes or goes. */
  onNeighbor: ((id: NodeId, exists: boolean) => void) | undefined;
  /** These hear of each route and each grant that has been set or deleted. */
  onRoute: ((prefix: Prefix) => void) | undefined;
  onGrant: ((grant: Grant) => void) | undefined;
  /** Hears when `directAddresses` has a new family for a neighbor. */
  onDirect: ((id: NodeId) => void) | undefined;

  /** Starts from what the mirror already holds, without writing to it. */
  static over(now: Millis, mirror: TableMirror, contents: TableContents): ForwardingTable {
    const table = new ForwardingTable();
    for (const neighbor of contents.neighbors) {
      const entry = { neighbor, references: isInfraNeighbor(neighbor) ? 1 : 0, forwards: 0, uses: [] };
      table.#neighbors.set(neighbor.id, entry);
      table.#write(entry, neighbor);
    }
    for (const route of contents.routes) table.setRoute(now, route);
    for (const grant of contents.grants) table.setGrant(now, grant);
    for (const [clusterId, prefixes] of contents.clusterPrefixes)
      table.setClusterPrefixes(clusterId, prefixes);
    if (contents.defaultNeighbor) table.setDefault(contents.defaultNeighbor);
    table.#mirror = mirror;
    for (const { id } of contents.neighbors) table.#refer(id, 0);
    return table;
  }

  neighbor(id: NodeId): Neighbor | undefined {
    return this.#neighbors.get(id)?.neighbor;
  }

  /** Whose packets come from this endpoint. */
  neighborAt(peer: Endpoint): Neighbor | undefined {
    return this.#origins.get(endpointKey(peer))?.neighbor;
  }

  isForwardedTo(id: NodeId): boolean {
    return (this.#neighbors.get(id)?.forwards ?? 0) > 0;
  }

  /** An address of ours and one of the neighbor's, between which traffic has lately gone direct. */
  directAddresses(id: NodeId, family: Family): Addresses | undefined {
    return this.#neighbors.get(id)?.sample?.of(family);
  }

  neighbors(): Neighbor[] {
    return Array.from(this.#neighbors.values(), ({ neighbor }) => neighbor);
  }

  /** Does nothing if there is no such neighbor. No other may have a path to one of the endpoints. */
  setPaths(id: NodeId, { paths, choice, rules }: Pick<Neighbor, "paths" | "choice" | "rules">): void {
    const entry = this.#neighbors.get(id);
    if (entry)
      this.#write(entry, {
        ...entry.neighbor,
        paths,
        choice,
        ...((rules ?? entry.neighbor.rules) && { rules }),
      });
  }

  /** Does nothing if there is no such neighbor. */
  setVectors(id: NodeId, vectors: Pick<Neighbor, "outbound" | "inbound">): void {
    const entry = this.#neighbors.get(id);
    if (entry) this.#write(entry, { ...entry.neighbor, ...vectors });
  }

  setFormat(id: NodeId, format: Neighbor["format"]): void {
    const entry = this.#neighbors.get(id);
    if (entry && entry.neighbor.format !== format) this.#write(entry, { ...entry.neighbor, format });
  }

  /** Does nothing if there is no such neighbor. */
  setForms(id: NodeId, forms: Neighbor["forms"]): void {
    const entry = this.#neighbors.get(id);
    if (entry) this.#write(entry, { ...entry.neighbor, forms });
  }

  /** Marks a neighbor as a Server or Relay, of this link or of a peer. `{ trusted: false }` removes the mark. */
  setTrust(id: NodeId, trust: NeighborTrust): void {
    const old: NeighborTrust = this.neighbor(id) ?? { trusted: false };
    const { trusted, clusterId, transit } = trust;
    if (old.trusted === trusted && old.clusterId === clusterId && !old.transit === !transit) return;
    const entry = this.#refer(id, 1);
    this.#write(entry, { ...entry.neighbor, trusted, clusterId, transit });
    this.#refer(id, Number(isInfraNeighbor(trust)) - Number(isInfraNeighbor(old)) - 1);
  }

  /** Keeps a neighbor though nothing else names it, until the result is called. */
  retain(id: NodeId): () => void {
    const entry = this.#refer(id, 1);
    return () => void this.#refer(entry.neighbor.id, -1);
  }

  /** The neighbor for packets that match no neighbor's route: a Client's Server, or a Server's Relay. */
  get defaultNeighbor(): Neighbor | undefined {
    return this.#default === undefined ? undefined : this.neighbor(this.#default);
  }

  setDefault(id: NodeId): void {
    const old = this.#default;
    if (old === id) return;
    this.#refer(id, 1);
    this.#default = id;
    this.#mirror?.setDefault(id);
    if (old) this.#refer(old, -1);
  }

  clusterIds(): number[] {
    return [...this.#clusterPrefixes.keys()];
  }

  /** Replaces the prefixes that a peer cluster's Relays may send from. With none, the cluster is forgotten. */
  setClusterPrefixes(clusterId: number, prefixes: readonly Prefix[]): void {
    const sources = new PrefixMap<Prefix>();
    for (const prefix of prefixes) sources.set(prefix, prefix);
    if (prefixes.length > 0) this.#clusterPrefixes.set(clusterId, sources);
    else this.#clusterPrefixes.delete(clusterId);
    this.#mirror?.setClusterPrefixes(clusterId, prefixes);
  }

  inCluster(clusterId: number, address: Address): boolean {
    return this.#clusterPrefixes.get(clusterId)?.match(address) !== undefined;
  }

  clusterCovers(clusterId: number, prefix: Prefix): boolean {
    return (
      this.#clusterPrefixes
        .get(clusterId)
        ?.values()
        .some((range) => covers(range, prefix)) ?? false
    );
  }

  match(address: Address): RouteEntry | undefined {
    return this.#routes.match(address);
  }

  route(prefix: Prefix): Route | undefined {
    return this.#routes.get(prefix)?.route;
  }

  get routeCount(): number {
    return this.#routes.size;
  }

  routes(): Route[] {
    return [...this.eachRoute()];
  }

  *eachRoute(): Generator<Route> {
    for (const { route } of this.#routes.values()) yield route;
  }

  /** The route counts as used now, except in the directions that `use` gives a time for. */
  setRoute(now: Millis, route: Route, use: Partial<RouteUse> = {}): void {
    const old = this.route(route.prefix);
    const entry = { route, forwardedAt: now, acceptedAt: now, ...use };
    this.#referFrom(route, 1);
    this.#routes.set(route.prefix, entry);
    this.#mirror?.setRoute(route, entry);
    if (old) this.#referFrom(old, -1);
    if (route.kind === "neighbor" && route.forward) this.#sample(route.neighbor, "destination", route.prefix);
    this.onRoute?.(route.prefix);
  }

  deleteRoute(prefix: Prefix): void {
    const old = this.route(prefix);
    if (!old) return;
    this.#routes.delete(prefix);
    this.#mirror?.deleteRoute(prefix);
    this.#referFrom(old, -1);
    this.onRoute?.(prefix);
  }

  /**
   * When the slow or the fast path last used the route. The kernel is asked only if our own times are before
   * `since`.
   */
  routeUse(prefix: Prefix, since: Millis): RouteUse | undefined {
    const entry = this.#routes.get(prefix);
    const stale = entry && Math.min(entry.forwardedAt, entry.acceptedAt) <= since;
    const kernel = stale ? this.#mirror?.routeUse(prefix) : undefined;
    if (entry && kernel) {
      entry.forwardedAt = Math.max(entry.forwardedAt, kernel.forwardedAt);
      entry.acceptedAt = Math.max(entry.acceptedAt, kernel.acceptedAt);
    }
    return entry;
  }

  /** When the slow or the fast path last carried data on one of a neighbor's paths. */
  pathUse(id: NodeId, via: Via): PathUse {
    return latestOf(useOf(this.#neighbors.get(id), via) ?? unused(), this.#mirror?.pathUse(id, via));
  }

  noteSent(now: Millis, id: NodeId, via: Via, bytes: number): void {
    const use = useOf(this.#neighbors.get(id), via);
    if (use) use.sentAt = now;
    if (use && bytes > LARGE_PACKET_BYTES) use.largeSentAt = now;
  }

  noteReceived(now: Millis, id: NodeId, via: Via): void {
    const use = useOf(this.#neighbors.get(id), via);
    if (use) use.receivedAt = now;
  }

  grant(grant: Grant): GrantEntry | undefined {
    return this.#grants.get(grantKey(grant));
  }

  grants(): Grant[] {
    return Array.from(this.#grants.values(), ({ grant }) => grant);
  }

  get grantCount(): number {
    return this.#grants.size;
  }

  setGrant(now: Millis, grant: Grant): void {
    if (!this.grant(grant)) this.#refer(grant.neighbor, 1);
    this.#grants.set(grantKey(grant), { grant, usedAt: now });
    this.#mirror?.setGrant(grant);
    this.#sample(grant.neighbor, "source", grant.source);
    this.onGrant?.(grant);
  }

  deleteGrant(grant: Grant): void {
    if (!this.#grants.delete(grantKey(grant))) return;
    this.#mirror?.deleteGrant(grant);
    this.#refer(grant.neighbor, -1);
    this.onGrant?.(grant);
  }

  grantUsedSince(grant: Grant, since: Millis): boolean {
    const entry = this.grant(grant);
    if (!entry) return false;
    if (entry.usedAt <= since) entry.usedAt = this.#mirror?.grantUse(grant) ?? entry.usedAt;
    return entry.usedAt > since;
  }

  #write(entry: NeighborEntry, neighbor: Neighbor): void {
    for (const { peer } of entry.neighbor.paths) this.#origins.delete(endpointKey(peer));
    for (const { peer } of neighbor.paths) this.#origins.set(endpointKey(peer), entry);
    entry.uses = neighbor.paths.map((path) => useOf(entry, path) ?? unused());
    entry.neighbor = neighbor;
    this.#mirror?.setNeighbor(neighbor);
  }

  #sample(id: NodeId, end: keyof Addresses, prefix: Prefix): void {
    const entry = this.#neighbors.get(id);
    if (!entry) return;
    entry.sample ??= new DirectSample();
    if (entry.sample.note(end, prefix)) this.onDirect?.(id);
  }

  #referFrom(route: Route, change: 1 | -1): void {
    if (route.kind === "neighbor") this.#refer(route.neighbor, change).forwards += route.forward ? change : 0;
    if (route.kind === "outside" && route.gateway) this.#refer(route.gateway, change);
  }

  #refer(id: NodeId, change: number): NeighborEntry {
    const entry = this.#neighbors.get(id) ?? this.#add(id);
    entry.references += change;
    if (entry.references > 0) return entry;
    for (const { peer } of entry.neighbor.paths) this.#origins.delete(endpointKey(peer));
    this.#neighbors.delete(id);
    this.#mirror?.deleteNeighbor(id);
    this.onNeighbor?.(id, false);
    return entry;
  }

  #add(id: NodeId): NeighborEntry {
    const neighbor = { id, trusted: false, paths: [], choice: new Uint8Array(DSCP_COUNT) };
    const entry = { neighbor, references: 0, forwards: 0, uses: [] };
    this.#neighbors.set(id, entry);
    this.#mirror?.setNeighbor(neighbor);
    this.onNeighbor?.(id, true);
    return entry;
  }
}

function useOf(entry: NeighborEntry | undefined, via: Via): PathUse | undefined {
  return entry?.uses[entry.neighbor.paths.findIndex((path) => sameVia(path, via))];
}

function grantKey({ source, neighbor }: Grant): string {
  return `${prefixKey(source)} ${neighbor}`;
}
