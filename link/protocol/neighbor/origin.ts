/** What is known of a packet's way here. */

import type { Datagram } from "../../core/datagram.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Address } from "../../wire/ip/address.ts";
import type { Neighbor } from "./neighbor.ts";

/** The OAL header that a packet came under, on an OMNI link. */
export interface OalFields {
  readonly source: Address;
  readonly destination: Address;
  readonly hopLimit: number;
  readonly identification: number;
}

export interface Arrival extends Datagram {
  readonly oal?: OalFields;
}

/** A control message's sender, and the way that it came. */
export interface Origin extends Arrival {
  /** The name in its seal. With no seal, that of the neighbor at its endpoint, or else of the endpoint. */
  readonly sender: NodeId;
  /** A signature bears the name out. */
  readonly proven: boolean;
  /** The neighbor that it is from: by its signature, or without one by its endpoint. */
  readonly neighbor: Neighbor | undefined;
}
