/** How this node's kernel reaches each neighbor. The fast path cannot afford to ask for every packet. */
import { type Address, familyOf } from "../wire/address.ts";
import type { Link, Netlink } from "./netlink/index.ts";

export interface UnderlayRoute {
  readonly source: Address;
  readonly nextHop: Address;
  /** 0 unless it is an Ethernet interface, the only kind that the fast path can use. */
  readonly ifindex: number;
  /** 0 if there is no route. */
  readonly mtu: number;
  readonly onNode: boolean;
}

const LOOPBACK_MTU = 65_536;
const NO_ROUTE: UnderlayRoute = { source: 0n, nextHop: 0n, ifindex: 0, mtu: 0, onNode: false };

export class UnderlayRoutes {
  readonly #netlink: Netlink;
  #routes = new Map<Address, UnderlayRoute>();
  #links = new Map<number, Link | undefined>();
  #addresses: readonly Address[];

  constructor(netlink: Netlink, addresses: readonly Address[]) {
    this.#netlink = netlink;
    this.#addresses = addresses;
  }

  source(peer: Address): Address | undefined {
    return this.#addresses.find((own) => familyOf(own) === familyOf(peer));
  }

  to(peer: Address): UnderlayRoute {
    const route = this.#routes.get(peer) ?? this.#lookUp(peer);
    this.#routes.set(peer, route);
    return route;
  }

  /** Forgets what the kernel said, so that it is asked again. */
  refresh(addresses: readonly Address[]): void {
    this.#addresses = addresses;
    this.#routes = new Map();
    this.#links = new Map();
  }

  /** The Ethernet interfaces that the routes found since the last refresh leave by. */
  outgoingInterfaces(): number[] {
    return [...new Set(Array.from(this.#routes.values(), ({ ifindex }) => ifindex))].filter(
      (ifindex) => ifindex > 0,
    );
  }

  /** The Ethernet interfaces that hold this node's addresses. */
  addressedInterfaces(): number[] {
    const ours = this.#netlink.listAddresses().filter(({ address }) => this.#addresses.includes(address));
    return ours.map(({ ifindex }) => ifindex).filter((ifindex) => this.#link(ifindex)?.ethernet);
  }

  #lookUp(peer: Address): UnderlayRoute {
    const source = this.source(peer);
    const hop = source === undefined ? undefined : this.#netlink.lookupRoute(peer, source);
    if (source === undefined || !hop) return NO_ROUTE;
    if (hop.local) return { source, nextHop: peer, ifindex: 0, mtu: LOOPBACK_MTU, onNode: true };
    const link = this.#link(hop.ifindex);
    if (!link) return NO_ROUTE;
    return {
      source,
      nextHop: hop.gateway ?? peer,
      ifindex: link.ethernet ? link.index : 0,
      mtu: link.mtu,
      onNode: false,
    };
  }

  #link(ifindex: number): Link | undefined {
    if (!this.#links.has(ifindex)) this.#links.set(ifindex, this.#netlink.getLink(ifindex));
    return this.#links.get(ifindex);
  }
}
