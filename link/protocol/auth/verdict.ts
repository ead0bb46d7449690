/** What the authenticator makes of a message that has arrived. */

import type { NodeId } from "../../wire/aero/identity.ts";
import type { Drop } from "../../wire/drop.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import type { Signatory } from "./association.ts";

export type Verdict = Accepted | Refused | Noted;

export interface Accepted {
  readonly kind: "accepted";
  /** Unset for a message with no block, which is never accepted where authentication is required. */
  readonly sender: NodeId | undefined;
  /** Whether a good signature or MAC proves `sender`. */
  readonly proven: boolean;
  /** Set if the message has a good signature and is its sender's newest, so that it may bear on keys. */
  readonly signatory?: Signatory;
  /** The message, ready to be parsed. */
  readonly packet: IpPacket;
}

export interface Refused extends Drop {
  /** A notice, to be sent as it is to where the refused message came from. */
  readonly notice?: Buffer;
}

/** The message was a notice. The authenticator has learned from it, and the role has nothing to read. */
export interface Noted {
  readonly kind: "noted";
}
