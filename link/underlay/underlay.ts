/**
 * An underlay carries a role's datagrams to its neighbors. It is the lowest layer of the packet pipeline: it is
 * given a payload and an address, and knows nothing of what the payload means.
 *
 * To add one, implement `Underlay` in a folder beside `ip/` and `wireguard/`, and select it in underlays.ts.
 */
import type { Logger } from "../../process/log.ts";
import type { Datagram, Via } from "../core/datagram.ts";
import type { Change } from "../datapath/netlink/changes.ts";
import type { Netlink } from "../datapath/netlink/index.ts";
import type { NodeId } from "../wire/aero/identity.ts";
import type { Dialect } from "../wire/dialect.ts";
import type { Drop, DropReason } from "../wire/drop.ts";
import type { Address, Endpoint, Prefix } from "../wire/ip/address.ts";
import type { IpPacket } from "../wire/ip/ip.ts";
import type { LocalInterface } from "./ip/interfaces.ts";
import type { Routes } from "./ip/underlay-routes.ts";
import type { Arrival, UnderlayDatagram, UnderlaySocket } from "./ip/underlay-socket.ts";

export interface Underlay {
  readonly capabilities: Capabilities;
  /**
   * The interfaces that the role sends by, and the route from each to a neighbor. The fast path copies these.
   * Two interfaces may have one link ID, and then the preferred one comes first.
   */
  readonly routes: Routes;

  /** Takes the node's own interfaces. Returns whether those in `routes` have changed. */
  setInterfaces(physical: readonly LocalInterface[]): boolean;
  /** Takes what netlink has announced. Returns whether a route in `routes` has changed. */
  follow(changes: readonly Change[]): boolean;
  /** Reports what it cannot send to `UnderlayHost.drop`. The bytes of a GSO batch are reused after the call. */
  send(datagram: OutgoingDatagram): void;
  /** Returns the link ID that a datagram came by, or nothing if the underlay has dropped or consumed it. */
  accept(datagram: UnderlayDatagram, arrival: Arrival): number | undefined;

  /** Set if it has addresses of its own. Otherwise a role reaches a node where the settings say. */
  readonly addressing?: Addressing;
  /** Set if it needs a session with each neighbor. */
  readonly sessions?: Sessions;
  /** Repairs what it keeps in the kernel. It is called every second. */
  maintain?(): void;
  whyNotReady?(): string | undefined;
  /** With `keepDevices`, the kernel goes on carrying traffic until the next process takes over. */
  stop?(options: { readonly keepDevices: boolean }): Promise<void>;
}

/** What an underlay can carry. */
export interface Capabilities {
  /** The outer packet size that every path carries, if the underlay's own headers take part of IPv6's 1280. */
  readonly minPathMtu?: number;
  /** Whether it can deliver a datagram to an IP multicast group. */
  readonly multicast: boolean;
  /** It crosses NATs by itself, so a role sees none. */
  readonly hidesNats: boolean;
  /** Why the eBPF programs cannot encapsulate for it, if they cannot. They still send bare packets. */
  readonly whyNoFastPath?: string;
}

export interface OutgoingDatagram extends Datagram, UnderlayDatagram {
  readonly dontFragment: boolean;
}

/** A node that the settings name, and where its UDP port is on the IP network. */
export interface ConfiguredNode {
  readonly id: NodeId;
  readonly endpoints: readonly Endpoint[];
}

/** Translates between an underlay's own addresses and those of the IP network. */
export interface Addressing {
  /** The address at which a role reaches a node that the settings name. */
  addressOf(id: NodeId): Address;
  /** Replaces the list of those nodes. */
  setNodes(nodes: readonly ConfiguredNode[]): void;
  /** Where the settings put the node that has this address. */
  endpointOf(address: Address): Endpoint | undefined;
}

/** What runs a WireGuard device: the kernel, or wireguard-go in the link's WireGuard pod or as the role's child. */
export type WireGuardRunner = "kernel" | "pod" | "child";

/** An introduction is what one Client needs to open a session with another. Servers carry it, as opaque bytes. */
export interface Sessions {
  readonly count: number;
  /** Unset while no device runs. */
  readonly runner: WireGuardRunner | undefined;
  introductionOf(client: NodeId, publicAddresses: readonly Address[]): Buffer;
  takeIntroduction(client: NodeId, introduction: Buffer): void;
  /** The role's probes notice a dead session sooner than the underlay would. */
  setPathState(path: Via, up: boolean): void;
  /**
   * Lets a prefix's packets travel bare to and from one peer of a device, or none. `report` hears each time that the
   * device's own state changes, with the device's ifindex.
   */
  allow(
    underlay: number,
    prefix: Prefix,
    peer: Endpoint | undefined,
    report: (ifindex: number, state: AllowedState) => void,
  ): void;
}

/** Which peer a device gives a prefix to. */
export type AllowedState = Endpoint | "none" | "changing";

/** What an underlay needs of the runtime above it. */
export interface UnderlayHost {
  /** The link's name. */
  readonly link: string;
  /** Unset on a link with no keys. */
  readonly self: NodeId | undefined;
  /** The role's UDP port, and its socket. The runtime holds the port, whichever underlay is in use. */
  readonly port: number;
  readonly socket: Pick<UnderlaySocket, "send">;
  /** The role is a Server or Relay. */
  readonly isInfra: boolean;
  readonly netlink: Netlink;
  readonly log: Logger;
  signer(): Signer;
  /** Every path that the role has. */
  paths(): readonly Via[];
  drop(reason: DropReason): void;
  /** Queues a datagram that came by a socket of the underlay's own. `accept` is called when it has its turn. */
  onDatagram(datagram: UnderlayDatagram, arrival: Arrival): void;
  /** Asks for another call of `setInterfaces`, which would now give the role other interfaces. */
  onChange(): void;
}

/** Signs and verifies control messages with the role's keys, for an underlay that authenticates its handshake. */
export interface Signer {
  readonly dialect: Dialect;
  sign(packet: Buffer, to: NodeId): Buffer;
  verify(packet: IpPacket): Verified | Unverified;
}

interface Verified {
  readonly kind: "accepted";
  readonly sender: NodeId | undefined;
  /** False if no signature bears out the sender's name. */
  readonly proven: boolean;
  readonly packet: IpPacket;
}

/** A refusal can come with a notice to send back. "noted" is such a notice, which the signer has consumed. */
export type Unverified = (Drop & { readonly notice?: Buffer }) | { readonly kind: "noted" };
