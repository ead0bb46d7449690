/** How this node's kernel reaches each neighbor. The fast path cannot afford to ask for every packet. */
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
  /** Unset for another station of this node. */
  readonly link?: Pick<Link, "index" | "name" | "ethernet" | "bare">;
  readonly mtu: number;
  /** What makes a socket's datagram go the same way. */
  readonly departure: Departure;
}

/** A `loop` is a route that leads into the overlay. */
export type RouteLookup = UnderlayRoute | { readonly kind: "no_route" | "loop" };

interface Known {
  readonly underlay: number;
  readonly peer: Address;
  way: RouteLookup;
  used: boolean;
}

const LOOPBACK_MTU = 65_536;
/** Strangers get answers too, so the sender of a datagram can add an entry. */
const MAX_KNOWN = 65_536;
const NO_ROUTE: RouteLookup = { kind: "no_route" };

export class UnderlayRoutes {
  readonly #netlink: Netlink;
  readonly #known = new Map<string, Known>();
  readonly #links = new Map<number, Link | undefined>();
  #underlays: readonly LocalInterface[] = [];

  constructor(netlink: Netlink) {
    this.#netlink = netlink;
  }

  get underlays(): readonly LocalInterface[] {
    return this.#underlays;
  }

  /** Returns whether they differ from the last. */
  setUnderlays(underlays: readonly LocalInterface[]): boolean {
    if (isDeepStrictEqual(underlays, this.#underlays)) return false;
    this.#underlays = underlays;
    this.#links.clear();
    this.#known.clear();
    return true;
  }

  to(underlay: number, peer: Address): RouteLookup {
    const key = `${underlay} ${peer}`;
    const known = this.#known.get(key) ?? { underlay, peer, way: this.#lookUp(underlay, peer), used: true };
    known.used = true;
    if (this.#known.size < MAX_KNOWN) this.#known.set(key, known);
    return known.way;
  }

  /** The underlay that a datagram for this address of ours came by. Nothing if it must be refused. */
  arrivedBy(local: Address, ifindex: number): LocalInterface | undefined {
    const owner = this.#underlays.find(({ addresses }) => addresses.includes(local));
    if (owner) return owner.sealed && owner.ifindex !== ifindex ? undefined : owner;
    // A load balancer's address, for one.
    return this.#underlays.find((it) => !it.sealed && (it.ifindex ?? ifindex) === ifindex);
  }

  /** Asks again for the ways that these changes can have touched. Returns whether any is now different. */
  follow(changes: readonly Change[]): boolean {
    const touchesAll = changes.some(
      (change) =>
        change.kind === "anything" || (change.kind === "interface" && this.#links.has(change.ifindex)),
    );
    if (touchesAll) this.#links.clear();
    const prefixes = changes.flatMap((change) => (change.kind === "route" ? change.destination : []));
    let changed = false;
    for (const known of this.#known.values()) {
      if (!touchesAll && !prefixes.some((prefix) => contains(prefix, known.peer))) continue;
      const way = this.#lookUp(known.underlay, known.peer);
      changed ||= !isDeepStrictEqual(way, known.way);
      known.way = way;
    }
    return changed;
  }

  /** Forgets the ways that nobody has asked for since the last call. */
  prune(): void {
    for (const [key, known] of this.#known) {
      if (!known.used) this.#known.delete(key);
      known.used = false;
    }
  }

  /** The interfaces that the known ways leave by. */
  outgoingInterfaces(): number[] {
    return [...this.#links.values()].flatMap((link) => (link && !isOverlay(link) ? link.index : []));
  }

  #lookUp(id: number, peer: Address): RouteLookup {
    const underlay = this.#underlays.find((it) => it.id === id);
    const source = underlay?.addresses.find((own) => familyOf(own) === familyOf(peer));
    if (!underlay || source === undefined) return NO_ROUTE;
    const usual = underlay.onNode ? undefined : this.#netlink.lookupRoute(peer, source);
    if (usual?.local || underlay.onNode?.includes(peer))
      return { kind: "route", source, nextHop: peer, mtu: LOOPBACK_MTU, departure: { source } };

    const { ifindex, sealed } = underlay;
    const forced = ifindex !== undefined && usual?.ifindex !== ifindex;
    let hop: NextHop | undefined = usual;
    if (sealed) hop = ifindex ? { ifindex, local: false } : undefined;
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
      departure: sealed ? { ifindex } : { source, ifindex, forced },
    };
  }

  #link(ifindex: number): Link | undefined {
    if (!this.#links.has(ifindex)) this.#links.set(ifindex, this.#netlink.getLink(ifindex));
    return this.#links.get(ifindex);
  }
}
