/**
 * The WireGuard underlay encrypts all of a role's datagrams. Its interfaces are WireGuard devices, and its
 * addresses exist only inside them, so a role on it has no route by which to send anything in the clear.
 *
 * It runs over the node's IP network. The "outer" interfaces, routes and addresses here are that network's.
 */

import { monotonicMillis } from "../../datapath/clock.ts";
import { kernelHasIpv6 } from "../../datapath/ipv6.ts";
import type { Change } from "../../datapath/netlink/changes.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Address, Endpoint } from "../../wire/ip/address.ts";
import { IPV6_MIN_MTU } from "../../wire/ip/ip.ts";
import { ONLY_LINK } from "../../wire/nd/link-preference.ts";
import { MAX_UNDERLAYS } from "../../wire/underlay-spec.ts";
import { WIREGUARD_OVERHEAD } from "../../wire/wireguard-addressing.ts";
import type { LocalInterface } from "../ip/interfaces.ts";
import { type UnderlayRoute, UnderlayRoutes } from "../ip/underlay-routes.ts";
import type { Arrival, Departure, UnderlayDatagram } from "../ip/underlay-socket.ts";
import type { Capabilities, OutgoingDatagram, Underlay, UnderlayHost } from "../underlay.ts";
import { InnerAddresses } from "./inner-addresses.ts";
import { WireGuardInterface } from "./interface.ts";
import { signKeyOffer, verifyKeyOffer } from "./key-offer.ts";
import { PacketSockets } from "./packet-sockets.ts";
import { WireGuardSessions } from "./sessions.ts";

const MAX_MTU = 65_535;
/** Idle peers are removed, and endpoints read, on one call of `maintain` in this many. */
const SWEEP_ROUNDS = 5;
const OFFER_FIELDS = { hopLimit: 255, trafficClass: 0, dontFragment: false } as const;

export class WireGuardUnderlay implements Underlay {
  readonly capabilities: Capabilities = {
    minPathMtu: IPV6_MIN_MTU - WIREGUARD_OVERHEAD[6],
    multicast: false,
    hidesNats: true,
    // Inside WireGuard the tunnel is UDP over IPv6, and a kernel with no IPv6 stack cannot segment that.
    whyNoFastPath: kernelHasIpv6()
      ? undefined
      : "the link is encrypted, and the node's kernel runs without IPv6",
  };
  readonly routes: UnderlayRoutes;
  readonly addressing = new InnerAddresses();
  readonly sessions: WireGuardSessions;
  readonly #host: UnderlayHost;
  readonly #self: NodeId;
  readonly #outerRoutes: UnderlayRoutes;
  /** By link ID. */
  readonly #interfaces = new Map<number, WireGuardInterface>();
  readonly #packetSockets: PacketSockets;
  /** The devices of removed interfaces need netlink until they have stopped. */
  #stopping: Promise<unknown> | undefined;
  #round = 0;

  constructor(host: UnderlayHost) {
    if (host.self === undefined) throw new Error("an encrypted link needs its keys");
    this.#host = host;
    this.#self = host.self;
    this.routes = new UnderlayRoutes(host.netlink);
    this.sessions = new WireGuardSessions(host, this.#interfaces);
    this.#outerRoutes = new UnderlayRoutes(host.netlink);
    this.#packetSockets = new PacketSockets(host, host.self);
  }

  /** A Server or Relay has one device for all its interfaces, so that its neighbors need know of only one. */
  setInterfaces(physical: readonly LocalInterface[]): boolean {
    this.#outerRoutes.setInterfaces(physical);
    const wanted = this.#host.isInfra ? [combined(physical)] : physical;
    for (const [id, { device }] of this.#interfaces) {
      if (wanted.some((outer) => outer.id === id)) continue;
      this.#interfaces.delete(id);
      this.#stopping = Promise.all([this.#stopping, device.stop({ keep: false })]);
    }
    const inner = wanted.map((outer) =>
      (this.#interfaces.get(outer.id) ?? this.#open(outer.id)).runOver(outer, this.#mtuOf(outer)),
    );
    return this.routes.setInterfaces(this.#packetSockets.follow(inner));
  }

  follow(changes: readonly Change[]): boolean {
    this.#outerRoutes.follow(changes);
    return this.routes.follow(changes);
  }

  /** The datagram waits until WireGuard has a peer for it, unless it stays on this node. */
  send(given: OutgoingDatagram): void {
    const { underlay, peer } = given;
    const route = this.routes.to(underlay, peer.address);
    if (route.kind !== "route") return void this.#host.drop(route.kind);
    // Copy a GSO batch: its buffer is reused, and it may be held until the peer is set up.
    const datagram = given.segmentSize ? { ...given, payload: Buffer.from(given.payload) } : given;
    const send = (): void => {
      const socket = this.#packetSockets.of(underlay) ?? this.#host.socket;
      if (!socket.send(route.departure, datagram)) this.#host.drop("kernel_refused");
    };
    const peers = this.#interfaces.get(underlay)?.peers;
    if (route.link) {
      peers?.send(monotonicMillis(), peer.address, { send, drop: () => this.#host.drop("no_session") });
    } else {
      peers?.greet(monotonicMillis(), peer.address);
      send();
    }
  }

  /** Only what has come out of a WireGuard device is for the role. */
  accept(datagram: UnderlayDatagram, arrival: Arrival): number | undefined {
    const linkId = this.routes.arrivedBy(arrival.local, arrival.ifindex)?.id;
    if (linkId === undefined) this.#receiveClear(datagram, arrival);
    else this.#interfaces.get(linkId)?.heard(datagram.peer.address);
    return linkId;
  }

  maintain(): void {
    for (const each of this.#interfaces.values()) each.maintain();
    if (++this.#round % SWEEP_ROUNDS === 0) this.#sweep();
  }

  whyNotReady(): string | undefined {
    const stopped = [...this.#interfaces.values()].map(({ device }) => device.whyNotRunning()).find(Boolean);
    return stopped ?? this.#packetSockets.failure;
  }

  async stop({ keepDevices: keep }: { readonly keepDevices: boolean }): Promise<void> {
    this.#packetSockets.close();
    const stopped = Array.from(this.#interfaces.values(), ({ device }) => device.stop({ keep }));
    await Promise.all([this.#stopping, ...stopped]);
  }

  /** Outside WireGuard, only key offers are read. */
  #receiveClear({ peer, payload }: UnderlayDatagram, { local, ifindex }: Arrival): void {
    const { isInfra, signer, drop } = this.#host;
    const outer = this.#outerRoutes.arrivedBy(local, ifindex);
    const inner = outer && this.#interfaces.get(isInfra ? ONLY_LINK.linkId : outer.id);
    if (!inner) return void drop("unencrypted");
    const offer = verifyKeyOffer(signer(), payload);
    const reply = (bytes: Buffer): void => this.#sendClear({ source: local }, peer, bytes);
    if (offer.kind === "drop") {
      drop(offer.reason);
      if (offer.notice) reply(offer.notice);
    } else if (offer.kind === "noted") {
      inner.takeNotice(peer);
    } else if (offer.kind === "answer") {
      if (!inner.takeAnswer(offer.sender, offer.contact, peer)) drop("unexpected");
    } else {
      const { sender, contact } = offer;
      if (contact.underlay >= MAX_UNDERLAYS) return void drop("limit");
      void inner
        .takeOffer(sender, contact)
        .then((answer) => (answer ? reply(signKeyOffer(signer(), answer, sender)) : drop("no_session")));
    }
  }

  #sendClear(departure: Departure, peer: Endpoint, payload: Buffer): void {
    const { socket, drop } = this.#host;
    if (!socket.send(departure, { peer, payload, ...OFFER_FIELDS })) drop("kernel_refused");
  }

  #open(id: number): WireGuardInterface {
    const { link, port, netlink, log, onChange, signer } = this.#host;
    const opened = new WireGuardInterface({
      ...{ self: this.#self, id, link, rolePort: port, netlink, log },
      // Not at once, since `setInterfaces` itself can find that the device has gone.
      onChange: () => queueMicrotask(onChange),
      nodeAt: (address) => this.addressing.nodeAt(address),
      reaches: (address) => this.#outerRouteTo(id, address) !== undefined,
      sendOffer: (to, endpoint, offer) => {
        const route = this.#outerRouteTo(id, endpoint.address);
        if (route) this.#sendClear(route.departure, endpoint, signKeyOffer(signer(), offer, to));
      },
    });
    this.#interfaces.set(id, opened);
    return opened;
  }

  /** WireGuard cannot be bound to an interface, so an interface counts only where the node's routes choose it. */
  #outerRouteTo(id: number, address: Address): UnderlayRoute | undefined {
    return this.#outerRoutes.interfaces
      .filter((outer) => outer.up && (this.#host.isInfra || outer.id === id))
      .map((outer) => this.#outerRoutes.to(outer.id, address))
      .find((route): route is UnderlayRoute => route.kind === "route" && !route.departure.forced);
  }

  #mtuOf({ addresses }: LocalInterface): number {
    const { netlink } = this.#host;
    const held = netlink.listAddresses().filter(({ address }) => addresses.includes(address));
    return Math.min(MAX_MTU, ...held.map(({ ifindex }) => netlink.getLink(ifindex)?.mtu ?? MAX_MTU));
  }

  #sweep(): void {
    const inUse = new Set(this.#host.paths().map(({ underlay, peer }) => `${underlay} ${peer.address}`));
    for (const [id, each] of this.#interfaces) {
      each.peers.sweep(monotonicMillis(), (address) => inUse.has(`${id} ${address}`));
      if (each.peers.size > 0) void each.readEndpoints();
    }
    this.#outerRoutes.prune();
  }
}

function combined(interfaces: readonly LocalInterface[]): LocalInterface {
  return {
    id: ONLY_LINK.linkId,
    preferences: ONLY_LINK.preferences,
    addresses: interfaces.flatMap(({ addresses }) => addresses),
    up: interfaces.some(({ up }) => up),
  };
}
