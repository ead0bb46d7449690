/**
 * All that one role needs in order to move a data packet. The slow path reads it here, and the
 * kernel reads the same entries from the mirror.
 */
import { type Address, type Endpoint, endpointKey, type Prefix, prefixKey } from "../wire/address.ts";
import { PrefixMap } from "../wire/prefix-map.ts";
import { MIN_PATH_MTU } from "./constants.ts";
import type { Millis } from "./timers.ts";

/** The way to one neighbor, shared by every prefix behind it. */
export interface Path {
  readonly peer: Endpoint;
  /** The largest outer packet known to get there. */
  readonly mtu: number;
  /** A probe has crossed it lately. */
  readonly proven: boolean;
  /** A Server or Relay, which has checked the sources of what it sends. */
  readonly trusted: boolean;
}

export type Attachment =
  { readonly kind: "pod"; readonly ifindex: number; readonly mac: Buffer } | { readonly kind: "host" };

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
  /** This node's Relay, whose door to the outside the Client is. */
  readonly gateway?: Endpoint;
}

export interface NeighborRoute {
  readonly kind: "neighbor";
  readonly prefix: Prefix;
  readonly peer: Endpoint;
  readonly generation: number;
  /** Packets for the prefix may be sent to the peer. */
  readonly forward: boolean;
  /** The peer may send packets from the prefix. */
  readonly accept: boolean;
}

/** A `service` route says only that the prefix is somewhere on the link. */
export type Route =
  LocalRoute | NeighborRoute | OutsideRoute | { readonly kind: "service"; readonly prefix: Prefix };

/**
 * Says that a peer accepts direct packets from one of our prefixes. A route to the peer is not
 * enough: a proxy Client has many prefixes, and the peer knows only those that sent it a Predirect.
 */
export interface Grant {
  readonly source: Prefix;
  readonly peer: Endpoint;
}

export interface RouteUse {
  forwardedAt: Millis;
  acceptedAt: Millis;
}

export interface TableContents {
  readonly paths: readonly Path[];
  readonly routes: readonly Route[];
  readonly grants: readonly Grant[];
  readonly defaultPeer: Endpoint | undefined;
}

/** The kernel's copy. A path is set before anything names it, and deleted after. */
export interface TableMirror {
  setPath(path: Path): void;
  deletePath(peer: Endpoint): void;
  setDefault(peer: Endpoint): void;
  setRoute(route: Route, use: RouteUse): void;
  deleteRoute(prefix: Prefix): void;
  setGrant(grant: Grant): void;
  deleteGrant(grant: Grant): void;
  routeUse(prefix: Prefix): RouteUse | undefined;
  grantUse(grant: Grant): Millis | undefined;
}

export interface RouteEntry extends RouteUse {
  readonly route: Route;
}

export interface GrantEntry {
  readonly grant: Grant;
  usedAt: Millis;
}

interface PathEntry {
  path: Path;
  references: number;
  forwardRoutes: number;
}

export class ForwardingTable {
  readonly #paths = new Map<string, PathEntry>();
  readonly #routes = new PrefixMap<RouteEntry>();
  readonly #grants = new Map<string, GrantEntry>();
  #defaultPeer: Endpoint | undefined;
  #mirror: TableMirror | undefined;

  /** Starts from what the mirror already holds, without writing to it. */
  static over(now: Millis, mirror: TableMirror, contents: TableContents): ForwardingTable {
    const table = new ForwardingTable();
    for (const path of contents.paths) {
      table.#paths.set(endpointKey(path.peer), { path, references: path.trusted ? 1 : 0, forwardRoutes: 0 });
    }
    for (const route of contents.routes) table.setRoute(now, route);
    for (const grant of contents.grants) table.setGrant(now, grant);
    if (contents.defaultPeer) table.setDefault(contents.defaultPeer);
    table.#mirror = mirror;
    for (const { peer } of contents.paths) table.#refer(peer, 0);
    return table;
  }

  path(peer: Endpoint): Path | undefined {
    return this.#paths.get(endpointKey(peer))?.path;
  }

  paths(): Path[] {
    return Array.from(this.#paths.values(), ({ path }) => path);
  }

  isForwardedTo(peer: Endpoint): boolean {
    return (this.#paths.get(endpointKey(peer))?.forwardRoutes ?? 0) > 0;
  }

  /** Does nothing if there is no such path: one exists only while something names or trusts it. */
  updatePath(peer: Endpoint, change: Partial<Omit<Path, "peer">>): void {
    const entry = this.#paths.get(endpointKey(peer));
    if (!entry) return;
    const [old, path] = [entry.path, { ...entry.path, ...change }];
    if (path.mtu === old.mtu && path.proven === old.proven && path.trusted === old.trusted) return;
    entry.path = path;
    this.#mirror?.setPath(path);
  }

  setTrusted(peer: Endpoint, trusted: boolean): void {
    if ((this.path(peer)?.trusted ?? false) === trusted) return;
    this.#refer(peer, trusted ? 1 : -1);
    this.updatePath(peer, { trusted });
  }

  /** Where packets go that no route places: a Client's Server, or a Server's Relay. */
  get defaultPath(): Path | undefined {
    return this.#defaultPeer && this.path(this.#defaultPeer);
  }

  setDefault(peer: Endpoint): void {
    const old = this.#defaultPeer;
    if (old && endpointKey(old) === endpointKey(peer)) return;
    this.#refer(peer, 1);
    this.#defaultPeer = peer;
    this.#mirror?.setDefault(peer);
    if (old) this.#refer(old, -1);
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
    return Array.from(this.#routes.values(), ({ route }) => route);
  }

  /** The route counts as used now, except in the directions that `use` gives a time for. */
  setRoute(now: Millis, route: Route, use: Partial<RouteUse> = {}): void {
    const old = this.route(route.prefix);
    const entry = { route, forwardedAt: now, acceptedAt: now, ...use };
    this.#referFrom(route, 1);
    this.#routes.set(route.prefix, entry);
    this.#mirror?.setRoute(route, entry);
    if (old) this.#referFrom(old, -1);
  }

  deleteRoute(prefix: Prefix): void {
    const old = this.route(prefix);
    if (!old) return;
    this.#routes.delete(prefix);
    this.#mirror?.deleteRoute(prefix);
    this.#referFrom(old, -1);
  }

  /** When either path last used the route. The kernel is asked only if our own times are before `since`. */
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
    if (!this.grant(grant)) this.#refer(grant.peer, 1);
    this.#grants.set(grantKey(grant), { grant, usedAt: now });
    this.#mirror?.setGrant(grant);
  }

  deleteGrant(grant: Grant): void {
    if (!this.#grants.delete(grantKey(grant))) return;
    this.#mirror?.deleteGrant(grant);
    this.#refer(grant.peer, -1);
  }

  grantUsedSince(grant: Grant, since: Millis): boolean {
    const entry = this.grant(grant);
    if (!entry) return false;
    if (entry.usedAt <= since) entry.usedAt = this.#mirror?.grantUse(grant) ?? entry.usedAt;
    return entry.usedAt > since;
  }

  #referFrom(route: Route, change: 1 | -1): void {
    if (route.kind === "neighbor") this.#refer(route.peer, change, route.forward);
    if (route.kind === "outside" && route.gateway) this.#refer(route.gateway, change);
  }

  #refer(peer: Endpoint, change: number, forward = false): void {
    const key = endpointKey(peer);
    let entry = this.#paths.get(key);
    if (!entry) {
      entry = {
        path: { peer, mtu: MIN_PATH_MTU, proven: false, trusted: false },
        references: 0,
        forwardRoutes: 0,
      };
      this.#paths.set(key, entry);
      this.#mirror?.setPath(entry.path);
    }
    entry.references += change;
    if (forward) entry.forwardRoutes += change;
    if (entry.references > 0) return;
    this.#paths.delete(key);
    this.#mirror?.deletePath(peer);
  }
}

function grantKey({ source, peer }: Grant): string {
  return `${prefixKey(source)} ${endpointKey(peer)}`;
}
