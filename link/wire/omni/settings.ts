/**
 * OMNI is the wire format of the later drafts. These are the settings that all nodes of an OMNI link must
 * share. Section numbers throughout link/wire/omni are those of draft-templin-6man-omni-47.
 */
import { createHash } from "node:crypto";
import type { Address } from "../ip/address.ts";
import type { TrafficSelector } from "./options/traffic-selector.ts";

export interface OmniSettings {
  /** The first 64 bits of every node's unique local address (§9). */
  readonly ulaPrefix: Address;
  /** TBD4, the type of the OMNI option. */
  readonly optionType: number;
  /** TBD1, the Next Header of OAL in OAL. */
  readonly protocolNumber: number;
  /** Ours: whether to ask for, and take, packets with no trailer. */
  readonly bulk: boolean;
  /** How long a small packet waits in user space for others to join it in a super-packet. 0: it does not. */
  readonly packingDelayMs: number;
  readonly selectors: readonly TrafficSelector[];
  /** TBD3. Unset: Servers answer at no anycast address. */
  readonly anycast?: Address;
}

export const EXPERIMENTAL_NUMBER = 253; // RFC 3692 §2.1, RFC 4727 §5.1.3
export const SUGGESTED_ANYCAST = "192.88.99.100"; // §25.3

/** The Global ID is a digest of the link's random identity, and the Subnet ID is 0. */
export function defaultOmniSettings(identity: string): OmniSettings {
  const globalId = createHash("sha256").update(identity).digest().toString("hex", 0, 5);
  return {
    ulaPrefix: BigInt(`0xfd${globalId}`) << 80n,
    optionType: EXPERIMENTAL_NUMBER,
    protocolNumber: EXPERIMENTAL_NUMBER,
    bulk: false,
    packingDelayMs: 0,
    selectors: [],
  };
}
