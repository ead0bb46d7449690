/** A dialect is how AERO or OMNI writes the roles' control messages. The roles themselves say the same things on any link. */

import { type Classification, classify } from "./aero/classify.ts";
import { type ControlMessage, parseControl } from "./aero/control.ts";
import { buildGroupMessage } from "./aero/group-message.ts";
import type { MacBlock } from "./aero/mac.ts";
import {
  addMac,
  addSignature,
  type Opened,
  type Proof,
  type Prover,
  removeSignature,
  type SignatureBlock,
} from "./aero/signature.ts";
import { buildDhcp } from "./dhcp/dhcpv6.ts";
import { buildDhcpInDiscovery } from "./dhcp/dhcpv6-nd.ts";
import type { Drop } from "./drop.ts";
import { type Address, unspecified } from "./ip/address.ts";
import { buildUnreachable } from "./ip/icmp-error.ts";
import { IPV6_MIN_MTU, type IpPacket, parseIp } from "./ip/ip.ts";
import { buildNd } from "./nd/nd.ts";
import type { LinkLayerAddress } from "./nd/nd-options.ts";

export interface Sender {
  /** Its link-local address. */
  readonly source: Address;
  /** The underlay that the message leaves by. */
  readonly link?: LinkLayerAddress;
}

export interface Dialect {
  /** An outer packet of this size needs no probe. */
  readonly minPathMtu: number;
  /**
   * Returns a whole IP packet, not yet signed. `probeBytes` is the UDP payload that it is to fill once it has this
   * kind of proof, if the padding goes inside.
   */
  build(message: ControlMessage, sender?: Sender, probeBytes?: number, proof?: Proof): Buffer;
  /** Nothing for data. */
  parse(packet: IpPacket, dhcpOptionType?: number): ControlMessage | Drop | undefined;
  /** Without `sign`, the block only names the sender. */
  addSignature(packet: IpPacket, block: SignatureBlock, sign?: Prover): Buffer;
  addMac(packet: IpPacket, block: MacBlock, tag: Prover): Buffer;
  /** Takes off either kind of block. */
  removeSignature(packet: IpPacket): Opened;
  /** Wraps a signed message as one UDP payload, for a receiver that shares no state with us. */
  frame(packet: Buffer, identification: number): Buffer;
  unframe(payload: Buffer): IpPacket | Drop;
  classify(payload: Buffer): Classification;
}

export const AERO_DIALECT: Dialect = {
  // IPv6 must carry it, and IPv4 may fragment it (draft-templin-aerolink-55 §3.13).
  minPathMtu: IPV6_MIN_MTU,
  build(message) {
    if (message.kind === "dhcp")
      return message.optionType ? buildDhcpInDiscovery(message, message.optionType) : buildDhcp(message);
    if (message.kind === "groups") return buildGroupMessage(message);
    if (message.kind !== "unreachable") return buildNd(message);
    // From the unspecified address (§3.14).
    return buildUnreachable(unspecified(message.quoted.family), message.cause, message.quoted);
  },
  parse: parseControl,
  frame: (packet) => packet,
  unframe: parseIp,
  addSignature,
  addMac,
  removeSignature,
  classify,
};
