/**
 * An encapsulation is the middle layer of the slow path. The protocol gives it an inner packet and a next hop, and it
 * emits datagrams for the underlay. Given a datagram from the underlay, it returns the inner packets.
 *
 * A link has one of its own, AERO or OMNI, which serves all neighbors on the role's UDP port. A tunnel format (GRE,
 * GUE, SEAL and so on) keeps state about its far end, so it is opened once for each path. table.ts opens them all.
 */

import type { Datagram, OuterHeader, Via } from "../core/datagram.ts";
import type { ControlMessage } from "../wire/aero/control.ts";
import type { NodeId } from "../wire/aero/identity.ts";
import type { Address, Addresses, Endpoint } from "../wire/ip/address.ts";
import type { IpPacket } from "../wire/ip/ip.ts";
import type { Adaptation } from "../wire/omni/adaptation.ts";
import type { LinkNeighbor } from "./context.ts";

export interface Encapsulation {
  /** The most that a packet to this peer grows by, with the outer headers. */
  overhead(peer: Endpoint): number;
  /**
   * Sends a data packet to each next hop, in fragments if it does not fit. Returns false, having sent nothing, if
   * it does not fit and the encapsulation cannot fragment it. AERO and OMNI always can.
   */
  send(hops: NextHops, packet: IpPacket, outer: OuterFields): boolean;
  /** Sends a signed control message. */
  sendControl(hop: NextHop, packet: Buffer, options?: ControlOptions): void;
  /** Returns the packets that a datagram completes. It counts its own drops. */
  receive(datagram: Datagram): Decapsulated[];

  /** The largest outer size, up to this one, that a probe can be padded to. Default: any size. */
  probeSize?(peer: Endpoint, size: number): number;
  /** Reads the outer packet that an ICMP error quotes. Returns nothing unless we may have sent it. */
  recognize?(quoted: IpPacket): Quote | undefined;
  /** Renews any session, since the far end has stopped answering and may have lost it. */
  reset?(): void;
  /** Cancels its timers. */
  close?(): void;
  /** Set if the two ends agree on state in their ND probes, as OMNI's do. */
  readonly negotiation?: Negotiation;
  /** Set if it has control messages of its own, as SEAL does. */
  readonly signaling?: Signaling;
}

/** The header of the OMNI Adaptation Layer (OAL) that a packet came under. */
export interface OalFields extends Addresses {
  readonly hopLimit: number;
  readonly identification: number;
}

/** The outer fields that a packet keeps when it is forwarded. */
export interface OuterFields extends OuterHeader {
  readonly oal?: OalFields;
}

/** The datagram that completed a packet. */
export interface Arrival extends Datagram, OuterFields {}

export type Decapsulated = readonly [IpPacket, Arrival];

/** Where to send: a neighbor's path, or back to where a datagram came from. */
export interface NextHop extends Via {
  /** The largest outer packet that gets there. Default: the size that every path must carry. */
  readonly mtu?: number;
  /** In a reply, the header that the question came under. */
  readonly oal?: OalFields;
}

/** With more than one, each gets a copy. Only OMNI's traffic selectors ask for that. */
export type NextHops = readonly [NextHop, ...NextHop[]];

export interface ControlOptions {
  /** What the packet says. The authenticator's notices have none. */
  readonly message?: ControlMessage;
  /** The fields of the datagram that brought it, if it is being forwarded. */
  readonly outer?: OuterFields;
  /** Makes it a probe: the outer packet has this size, and is never sent in fragments. */
  readonly size?: number;
}

export const CONTROL_FIELDS: OuterFields = { hopLimit: 255, trafficClass: 0 };

/** An outer packet of ours, as an ICMP error quotes it. */
export interface Quote {
  /** The start of the inner packet, if that much was quoted and it is not encrypted. */
  readonly inner: IpPacket | undefined;
}

export interface Negotiation {
  /** What to put in a probe between these two link-local addresses. */
  ask(to: NodeId, source: Address, target: Address): Adaptation;
  /** What to put in the answer to a probe. `from` is unset if the prober is no neighbor. */
  answer(from: NodeId | undefined, asked: Adaptation, arrival: Arrival): Adaptation;
  /** Takes the answer to a probe of ours. */
  conclude(from: LinkNeighbor, answer: Adaptation): void;
  /** Takes what a neighbor says unasked. */
  hear(from: NodeId, news: Adaptation, arrival: Arrival): void;
  /** Opens our NAT toward a neighbor. */
  open(hop: NextHop): void;
  /** Call it every second, and after a change of settings. */
  review(): void;
}

/** What the far end says in return goes to the callbacks of `FormatOptions`. */
export interface Signaling {
  /** Sends a probe of this outer size. Returns the token that its answer will bear. */
  sendProbe(size: number): string;
  /** Sends a Router Solicitation or Advertisement. */
  sendDiscovery(message: Buffer): void;
}
