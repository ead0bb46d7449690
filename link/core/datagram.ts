/** The types in which the protocol, the encapsulations and the underlay hand packets to each other. */
import type { ListenerKey } from "../wire/encap/config.ts";
import { type Address, type Endpoint, endpointKey, sameEndpoint } from "../wire/ip/address.ts";

/** Where a datagram goes, or where it came from. */
export interface Via {
  /** The link ID of our own underlay. */
  readonly underlay: number;
  readonly peer: Endpoint;
}

/** The fields of the outer IP header that travel with a payload. */
export interface OuterHeader {
  readonly hopLimit: number;
  readonly trafficClass: number;
}

/** A datagram is what follows the outer IP and UDP headers of a packet, with the fields of those that matter. */
export interface Datagram extends Via, OuterHeader {
  readonly payload: Buffer;
  /** Set if it came to the listener of a tunnel format. Otherwise it came to the role's own UDP port. */
  readonly listener?: ListenerInfo;
}

/** What a tunnel format's listener knows of a datagram. One that is not for UDP gives 0 as the peer's port. */
export interface ListenerInfo {
  readonly key: ListenerKey;
  /** The address that the datagram was sent to. */
  readonly local: Address;
  /** The size of the largest outer fragment that it came in, or 0 if it came whole. */
  readonly fragmentBytes: number;
}

/** The effect by which an encapsulation hands a datagram to the underlay. */
export interface Send extends Via, OuterHeader {
  readonly kind: "send";
  readonly payload: Buffer;
  readonly dontFragment: boolean;
  /** Set if the payload is a whole outer IP packet, for a raw socket. Tunnel formats pick a source port for each flow. */
  readonly raw?: boolean;
}

export function sameVia(a: Via, b: Via): boolean {
  return a.underlay === b.underlay && sameEndpoint(a.peer, b.peer);
}

export function viaKey({ underlay, peer }: Via): string {
  return `${underlay} ${endpointKey(peer)}`;
}
