/**
 * Puts WireGuard beneath a station. The station is shown sealed underlays in place of the real ones, and
 * inner addresses in place of its neighbors' own, and so has no way left to send anything in the clear.
 */
import type { Logger } from "pino";
import type { Via } from "../../core/datagram.ts";
import { monotonicMillis } from "../../datapath/clock.ts";
import type { Change } from "../../datapath/netlink/changes.ts";
import type { Netlink } from "../../datapath/netlink/index.ts";
import type { Authenticator } from "../../protocol/auth/authenticator.ts";
import type { RoleConfig } from "../../protocol/context.ts";
import type { Effect } from "../../protocol/effects.ts";
import { MAX_PATHS } from "../../protocol/neighbor/neighbor.ts";
import { type InnerConfig, innerConfig } from "../../runtime/role-config.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { DropReason } from "../../wire/drop.ts";
import type { Address, Endpoint } from "../../wire/ip/address.ts";
import { ONLY_LINK } from "../../wire/nd/link-preference.ts";
import { innerAddress } from "../../wire/wireguard-addressing.ts";
import type { LocalInterface } from "../ip/interfaces.ts";
import { type UnderlayRoute, UnderlayRoutes } from "../ip/underlay-routes.ts";
import type { Arrival, Departure, UnderlayDatagram, UnderlaySocket } from "../ip/underlay-socket.ts";
import { EncryptedUnderlay } from "./interface.ts";
import { buildIntroduction, type Contact, parseIntroduction } from "./introduction.ts";
import { openKeyOffer, signKeyOffer } from "./key-offer.ts";
import { PacketUnderlays } from "./packet-sockets.ts";

/** What encryption needs of the station that it lies beneath. */
export interface EncryptedStation {
  readonly self: NodeId;
  readonly port: number;
  /** A Server or Relay has one device for all its underlays, so that its neighbors need know of only one. */
  readonly isInfra: boolean;
  readonly netlink: Netlink;
  readonly socket: Pick<UnderlaySocket, "send">;
  readonly log: Logger;
  authenticator(): Authenticator;
  /** Every path that the role has. */
  paths(): readonly Via[];
  drop(reason: DropReason): void;
  /** A datagram has come out of WireGuard that the role's UDP socket could not receive, since IPv6 is off. */
  onDatagram(datagram: UnderlayDatagram, arrival: Arrival): void;
  /** `cover` would now give something else. */
  onChange(): void;
}

const UNDERLAY_IDS = Array.from({ length: MAX_PATHS }, (_, id) => id);
const MAX_MTU = 65_535;
const SWEEP_ROUNDS = 5;
const OFFER_FIELDS = { hopLimit: 255, trafficClass: 0, dontFragment: false } as const;

export class Encryption {
  readonly #station: EncryptedStation;
  readonly #real: UnderlayRoutes;
  readonly #underlays = new Map<number, EncryptedUnderlay>();
  readonly #withoutIpv6: PacketUnderlays;
  #located: InnerConfig["located"] = new Map();
  #round = 0;

  constructor(station: EncryptedStation) {
    this.#station = station;
    this.#real = new UnderlayRoutes(station.netlink);
    this.#withoutIpv6 = new PacketUnderlays(station);
  }

  get peerCount(): number {
    return this.#underlays.values().reduce((sum, { peers }) => sum + peers.size, 0);
  }

  whyNotReady(): string | undefined {
    const stopped = [...this.#underlays.values()].map(({ device }) => device.whyNotRunning()).find(Boolean);
    return stopped ?? this.#withoutIpv6.failure;
  }

  cover(real: readonly LocalInterface[]): LocalInterface[] {
    this.#real.setUnderlays(real);
    const wanted = this.#station.isInfra ? [merged(real)] : real;
    for (const [id, { device }] of this.#underlays) {
      if (wanted.some((underlay) => underlay.id === id)) continue;
      this.#underlays.delete(id);
      void device.stop({ keep: false });
    }
    const covered = wanted.map((underlay) => {
      const sealed = this.#underlays.get(underlay.id) ?? this.#open(underlay.id);
      return sealed.cover(underlay, this.#mtuOf(underlay));
    });
    return this.#withoutIpv6.follow(covered);
  }

  /** The socket that sends into this underlay's WireGuard device. */
  socketOf(underlay: number): Pick<UnderlaySocket, "send"> {
    return this.#withoutIpv6.socketOf(underlay) ?? this.#station.socket;
  }

  follow(changes: readonly Change[]): void {
    this.#real.follow(changes);
  }

  /** Call it every second. */
  maintain(): void {
    for (const underlay of this.#underlays.values()) underlay.maintain();
    if (++this.#round % SWEEP_ROUNDS === 0) this.#sweep();
  }

  async stop(options: { keep: boolean }): Promise<void> {
    this.#withoutIpv6.close();
    await Promise.all(Array.from(this.#underlays.values(), ({ device }) => device.stop(options)));
  }

  /** Notes where the stations of the settings really are, and gives what the role is to see. */
  conceal(real: RoleConfig): RoleConfig {
    const { config, located } = innerConfig(real);
    this.#located = located;
    return config;
  }

  reveal(inner: Address): Endpoint | undefined {
    return this.#located.get(inner)?.endpoints[0];
  }

  /** What a Server tells a Client's correspondents. */
  introduction(client: NodeId, publicAddresses: readonly Address[]): Buffer {
    const peers = this.#underlays.get(ONLY_LINK.linkId)?.peers;
    const contacts = UNDERLAY_IDS.flatMap((underlay): Contact[] => {
      const described = peers?.describe(innerAddress(client, underlay));
      const [heard, ...claimed] = described?.endpoints ?? [];
      if (!described || !heard) return [];
      const { port } = claimed[0] ?? heard;
      const translated = publicAddresses.map((address) => ({ address, port }));
      return [{ underlay, key: described.key, endpoints: [heard, ...translated, ...claimed] }];
    });
    return buildIntroduction(contacts);
  }

  /** Sees each of the role's effects but what it sends. */
  observe(effect: Effect): void {
    if (effect.kind === "path")
      this.#underlays.get(effect.underlay)?.peers.setPathState(effect.peer.address, effect.state === "up");
    else if (effect.kind === "introduced") this.#takeIntroduction(effect.id, effect.introduction);
  }

  /** Calls `send` once WireGuard has a peer for the datagram, or at once if it stays on this node. */
  whenReady({ underlay, peer }: Via, way: UnderlayRoute, send: () => void): void {
    const peers = this.#underlays.get(underlay)?.peers;
    const drop = (): void => this.#station.drop("no_session");
    if (way.link) return void peers?.send(monotonicMillis(), peer.address, { send, drop });
    peers?.greet(monotonicMillis(), peer.address);
    send();
  }

  /** A datagram has come out of WireGuard. */
  heard({ underlay, peer }: Via): void {
    this.#underlays.get(underlay)?.heard(peer.address);
  }

  /** A datagram has come any other way. */
  receiveClear({ peer, payload }: UnderlayDatagram, { local, ifindex }: Arrival): void {
    const { isInfra, authenticator, drop } = this.#station;
    const real = this.#real.arrivedBy(local, ifindex);
    const underlay = real && this.#underlays.get(isInfra ? ONLY_LINK.linkId : real.id);
    if (!underlay) return void drop("unencrypted");
    const offer = openKeyOffer(authenticator(), payload);
    const reply = (bytes: Buffer): void => this.#sendClear({ source: local }, peer, bytes);
    if (offer.kind === "drop") {
      drop(offer.reason);
      if (offer.notice) reply(offer.notice);
    } else if (offer.kind === "noted") {
      underlay.takeNotice(peer);
    } else if (offer.kind === "answer") {
      if (!underlay.takeAnswer(offer.sender, offer.contact, peer)) drop("unexpected");
    } else {
      const { sender, contact } = offer;
      if (!UNDERLAY_IDS.includes(contact.underlay)) return void drop("limit");
      void underlay
        .takeOffer(sender, contact)
        .then((answer) =>
          answer ? reply(signKeyOffer(authenticator(), answer, sender)) : drop("no_session"),
        );
    }
  }

  #open(id: number): EncryptedUnderlay {
    const { self, port, netlink, log, onChange, authenticator } = this.#station;
    const underlay = new EncryptedUnderlay({
      ...{ self, id, rolePort: port, netlink, log },
      // `cover` itself can find that the device has gone.
      onChange: () => queueMicrotask(onChange),
      located: (address) => this.#located.get(address),
      reaches: (address) => this.#wayTo(id, address) !== undefined,
      sendOffer: (to, endpoint, offer) => {
        const way = this.#wayTo(id, endpoint.address);
        if (way) this.#sendClear(way.departure, endpoint, signKeyOffer(authenticator(), offer, to));
      },
    });
    this.#underlays.set(id, underlay);
    return underlay;
  }

  /** WireGuard cannot be tied to an interface, so an underlay counts only where the node's routes choose it. */
  #wayTo(id: number, address: Address): UnderlayRoute | undefined {
    return this.#real.underlays
      .filter((real) => real.up && (this.#station.isInfra || real.id === id))
      .map((real) => this.#real.to(real.id, address))
      .find((way): way is UnderlayRoute => way.kind === "route" && !way.departure.forced);
  }

  #mtuOf({ addresses }: LocalInterface): number {
    const { netlink } = this.#station;
    const held = netlink.listAddresses().filter(({ address }) => addresses.includes(address));
    return Math.min(MAX_MTU, ...held.map(({ ifindex }) => netlink.getLink(ifindex)?.mtu ?? MAX_MTU));
  }

  #sendClear(departure: Departure, peer: Endpoint, payload: Buffer): void {
    const { socket, drop } = this.#station;
    if (!socket.send(departure, { peer, payload, ...OFFER_FIELDS })) drop("kernel_refused");
  }

  #takeIntroduction(id: NodeId, introduction: Buffer): void {
    const contacts = parseIntroduction(introduction);
    if (!contacts) return void this.#station.drop("malformed");
    for (const underlay of this.#underlays.values()) {
      for (const contact of contacts) {
        if (!underlay.takeIntroduction(id, contact)) this.#station.drop("no_session");
      }
    }
  }

  #sweep(): void {
    const inUse = new Set(this.#station.paths().map(({ underlay, peer }) => `${underlay} ${peer.address}`));
    for (const [id, underlay] of this.#underlays) {
      underlay.peers.sweep(monotonicMillis(), (address) => inUse.has(`${id} ${address}`));
      if (underlay.peers.size > 0) void underlay.readEndpoints();
    }
    this.#real.prune();
  }
}

function merged(underlays: readonly LocalInterface[]): LocalInterface {
  const addresses = underlays.flatMap((underlay) => underlay.addresses);
  return {
    id: ONLY_LINK.linkId,
    preferences: ONLY_LINK.preferences,
    addresses,
    up: underlays.some(({ up }) => up),
  };
}
