/** The types in which the protocol, the encapsulations and the underlay hand packets to each other. */
import { type Endpoint, endpointKey } from "../wire/ip/address.ts";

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

/** A UDP payload on the role's own port, with its outer header. */
export interface Datagram extends Via, OuterHeader {
  readonly payload: Buffer;
}

export function viaKey({ underlay, peer }: Via): string {
  return `${underlay} ${endpointKey(peer)}`;
}
