import { isDeepStrictEqual } from "node:util";
import type { Change } from "../../datapath/netlink/changes.ts";
import type { Link, Netlink, NextHop } from "../../datapath/netlink/index.ts";
import { type Address, contains, familyOf } from "../../wire/ip/address.ts";
import { isOverlay, type LocalInterface } from "./interfaces.ts";
import type { Departure } from "./underlay-socket.ts";

export interface UnderlayRoute {
  readonly kind: "route";
  readonly source: Address;
  readonly nextHop: Address;
  /** Unset for another role of this node. */
  readonly link?: Pick<Link, "index" | "name" | "ethernet" | "bare">;
  readonly mtu: number;
  /** The socket options that make a datagram take this route. */
  readonly departure: Departure;
}

/** A `loop` is a route that leads into the overlay. */
export type RouteLookup = UnderlayRoute | { readonly kind: "no_route" | "loop" };

/** What the layers above an underlay may ask of its routes. */
export type Routes = Pick<UnderlayRoutes, "interfaces" | "to" | "arrivedBy" | "outgoingInterfaces" | "prune">;

interface CachedRoute {
  readonly underlay: number;
  readonly peer: Address;
  route: RouteLookup;
  used: boolean;
}

const LOOPBACK_MTU = 65_536;
/** Strangers get answers too, so the sender of a datagram can add an entry. */
const MAX_CACHED = 65_536;
const NO_ROUTE: RouteLookup = { kind: "no_route" };

/**
 * This caches the kernel's route from each interface to each neighbor, since a lookup for every packet would cost
 * too much. Netlink's announcements keep it current.
 */
export class UnderlayRoutes {
  readonly #netlink: Netlink;
  readonly #cached = new Map<string, CachedRoute>();
  readonly #links = new Map<number, Link | undefined>();
  #interfaces: readonly LocalInterface[] = [];

  constructor(netlink: Netlink) {
    this.#netlink = netlink;
  }

  get interfaces(): readonly LocalInterface[] {
    return this.#interfaces;
  }

  /** Returns whether they differ from the last. */
  setInterfaces(interfaces: readonly LocalInterface[]): boolean {
    if (isDeepStrictEqual(interfaces, this.#interfaces)) return false;
    this.#interfaces = interfaces;
    this.#links.clear();
    this.#cached.clear();
    return true;
  }

  to(underlay: number, peer: Address): RouteLookup {
    const key = `${underlay} ${peer}`;
    const cached = this.#cached.get(key) ?? {
      underlay,
      peer,
      route: this.#lookUp(underlay, peer),
      used: true,
    };
    cached.used = true;
    if (this.#cached.size < MAX_CACHED) this.#cached.set(key, cached);
    return cached.route;
  }

  /** The interface that a datagram for this address of ours came by. Nothing if it must be refused. */
  arrivedBy(local: Address, ifindex: number): LocalInterface | undefined {
    const owner = this.#interfaces.find(({ addresses }) => addresses.includes(local));
    if (owner) return owner.encrypted && owner.ifindex !== ifindex ? undefined : owner;
    // The address is not an interface's own: it may be a load balancer's.
    return this.#interfaces.find((it) => !it.encrypted && (it.ifindex ?? ifindex) === ifindex);
  }

  /** Asks again for the routes that these changes can have touched. Returns whether any is now different. */
  follow(changes: readonly Change[]): boolean {
    const touchesAll = changes.some(
      (change) =>
        change.kind === "anything" || (change.kind === "interface" && this.#links.has(change.ifindex)),
    );
    if (touchesAll) this.#links.clear();
    const prefixes = changes.flatMap((change) => (change.kind === "route" ? change.destination : []));
    let changed = false;
    for (const cached of this.#cached.values()) {
      if (!touchesAll && !prefixes.some((prefix) => contains(prefix, cached.peer))) continue;
      const route = this.#lookUp(cached.underlay, cached.peer);
      changed ||= !isDeepStrictEqual(route, cached.route);
      cached.route = route;
    }
    return changed;
  }

  /** Forgets the routes that nobody has asked for since the last call. */
  prune(): void {
    for (const [key, cached] of this.#cached) {
      if (!cached.used) this.#cached.delete(key);
      cached.used = false;
    }
  }

  /** The interfaces that the cached routes leave by. */
  outgoingInterfaces(): number[] {
    return [...this.#links.values()].flatMap((link) => (link && !isOverlay(link) ? link.index : []));
  }

  #lookUp(id: number, peer: Address): RouteLookup {
    const underlay = this.#interfaces.find((it) => it.id === id);
    const source = underlay?.addresses.find((own) => familyOf(own) === familyOf(peer));
    if (!underlay || source === undefined) return NO_ROUTE;
    const usual = underlay.onNode ? undefined : this.#netlink.lookupRoute(peer, source);
    if (usual?.local || underlay.onNode?.includes(peer))
      return { kind: "route", source, nextHop: peer, mtu: LOOPBACK_MTU, departure: { source } };

    const { ifindex, encrypted } = underlay;
    const forced = ifindex !== undefined && usual?.ifindex !== ifindex;
    let hop: NextHop | undefined = usual;
    if (encrypted) hop = ifindex ? { ifindex, local: false } : undefined;
    else if (forced) hop = this.#netlink.lookupRouteBy(ifindex, peer, source);
    const link = hop && this.#link(hop.ifindex);
    if (!hop || !link) return NO_ROUTE;
    if (isOverlay(link)) return { kind: "loop" };
    return {
      kind: "route",
      source,
      nextHop: hop.gateway ?? peer,
      link: { index: link.index, name: link.name, ethernet: link.ethernet, bare: link.bare },
      mtu: underlay.mtu ?? link.mtu,
      // With no source, a datagram keeps to its interface whatever becomes of the routes.
      departure: encrypted ? { ifindex } : { source, ifindex, forced },
    };
  }

  #link(ifindex: number): Link | undefined {
    if (!this.#links.has(ifindex)) this.#links.set(ifindex, this.#netlink.getLink(ifindex));
    return this.#links.get(ifindex);
  }
}
