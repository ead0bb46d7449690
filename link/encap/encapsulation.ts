/** Inner packets in, UDP payloads out, and back. The roles know nothing else of a link's format. */

import type { Datagram, Via } from "../core/datagram.ts";
import type { Neighbor } from "../protocol/neighbor/neighbor.ts";
import type { Arrival, OalFields, Origin } from "../protocol/neighbor/origin.ts";
import type { ControlMessage } from "../wire/aero/control.ts";
import type { NodeId } from "../wire/aero/identity.ts";
import type { Address, Endpoint } from "../wire/ip/address.ts";
import type { IpPacket } from "../wire/ip/ip.ts";
import type { Adaptation } from "../wire/omni/adaptation.ts";

export type OuterFields = Pick<Arrival, "hopLimit" | "trafficClass" | "oal">;

/** A path, or the way back to where a datagram came from. With no `mtu`, the smallest is assumed. */
export type Way = Via & { readonly mtu?: number; readonly oal?: OalFields };

export interface ControlOptions {
  /** What the packet says. A notice of the authenticator's has none. */
  readonly message?: ControlMessage;
  /** Of the datagram that brought it, if it is being passed on. */
  readonly outer?: OuterFields;
  /** Makes it a probe: the outer packet has this size, and is never sent in fragments. */
  readonly size?: number;
}

export interface Tunnel {
  /** The most that a packet to this peer grows by. */
  overhead(peer: Endpoint): number;
  /** The largest outer packet, of at most this size, that a probe can be padded to. */
  probeSize(peer: Endpoint, size: number): number;
  /** Sends data by each of the ways: whole if it fits them, and otherwise in fragments. */
  send(ways: readonly [Way, ...Way[]], packet: Buffer, outer: OuterFields): void;
  sendControl(way: Way, sealed: Buffer, options?: ControlOptions): void;
  /** The packets that a datagram completes. A drop has been counted. */
  receive(datagram: Datagram): (readonly [IpPacket, Arrival])[];
  /** Set if the two ends of a tunnel have state to agree on. It rides on their probes. */
  readonly negotiation?: Negotiation;
}

export interface Negotiation {
  /** For a probe between these two link-local addresses. */
  ask(to: NodeId, source: Address, target: Address): Adaptation;
  answer(origin: Origin, asked: Adaptation): Adaptation;
  /** The answer to a probe of ours. */
  conclude(from: Neighbor, answer: Adaptation): void;
  /** What a neighbor says unasked. */
  hear(from: Neighbor, news: Adaptation, origin: Origin): void;
  /** Opens our NAT toward a neighbor. */
  open(way: Way): void;
  /** Call it every second, and after a change of settings. */
  review(): void;
}

/** What a tunnel asks of its role. */
export interface TunnelOwner {
  tell(to: NodeId, news: Adaptation): void;
  probe(to: NodeId): void;
  /** The sender of this packet should keep to a smaller size. With `soft`, the packet has gone all the same. */
  tooBig(packet: IpPacket, mtu: number, soft: boolean): void;
}

export const CONTROL_FIELDS: OuterFields = { hopLimit: 255, trafficClass: 0 };
