/**
 * These are the ICMP errors that the link sends (RFC 792 and RFC 4443 §3): Destination Unreachable, as
 * draft-templin-aerolink-55 §3.14 uses it, and Packet Too Big.
 */

import { type Drop, drop } from "../drop.ts";
import { uint16 } from "../tlv.ts";
import type { Address, Family } from "./address.ts";
import { buildIcmp, icmpChecksum } from "./icmp.ts";
import {
  IP_HEADER_BYTES,
  IPV6_MIN_MTU,
  type IpPacket,
  isLaterIpv4Fragment,
  PROTOCOL,
  parseQuotedIp,
} from "./ip.ts";

/** `address`: nobody holds the destination. `source`: the source is not accepted from this sender. */
export type UnreachableCause = "address" | "source";

export interface Unreachable {
  readonly kind: "unreachable";
  readonly cause: UnreachableCause;
  readonly quoted: IpPacket;
}

const ICMP_HEADER_BYTES = 8;
const SOFT_AND_FORWARDED = 2;
const FORMS = {
  4: { protocol: PROTOCOL.icmp, type: 3, codes: { address: 1, source: 13 }, maxBytes: 576 }, // RFC 1812 §4.3.2.3
  6: { protocol: PROTOCOL.icmpv6, type: 1, codes: { address: 3, source: 5 }, maxBytes: IPV6_MIN_MTU },
} as const;
const ICMPV4_ERROR_TYPES: readonly number[] = [3, 4, 5, 11, 12];
const ICMPV6_FIRST_INFORMATIONAL_TYPE = 128;

/** False for an ICMP error or a later piece of an IPv4 packet, which must not be answered with an error. */
export function deservesError(packet: IpPacket): boolean {
  if (isLaterIpv4Fragment(packet)) return false;
  if (packet.protocol !== FORMS[packet.family].protocol) return true;
  const type = packet.payload[0] ?? 0;
  return packet.family === 4 ? !ICMPV4_ERROR_TYPES.includes(type) : type >= ICMPV6_FIRST_INFORMATIONAL_TYPE;
}

/** An error addressed to the quoted packet's source. */
export function buildUnreachable(source: Address, cause: UnreachableCause, quoted: IpPacket): Buffer {
  return buildError(source, quoted, buildUnreachableBody(quoted.family, cause, quoteOf(quoted)));
}

/** The ICMP message alone, with no checksum. */
export function buildUnreachableBody(family: Family, cause: UnreachableCause, quote: Buffer): Buffer {
  const { type, codes } = FORMS[family];
  return Buffer.concat([Buffer.from([type, codes[cause], 0, 0, 0, 0, 0, 0]), quote]);
}

/** With `soft`, the packet was sent on all the same (draft-templin-6man-omni-47 §6.8). */
export function buildTooBig(source: Address, mtu: number, soft: boolean, quoted: IpPacket): Buffer {
  const kind = soft ? SOFT_AND_FORWARDED : 0;
  const start = quoted.family === 4 ? [3, 4, 0, 0, 0, kind] : [2, kind, 0, 0, 0, 0];
  return buildError(source, quoted, Buffer.concat([Buffer.from(start), uint16(mtu), quoteOf(quoted)]));
}

function quoteOf({ bytes, family }: IpPacket): Buffer {
  return bytes.subarray(0, FORMS[family].maxBytes - IP_HEADER_BYTES[family] - ICMP_HEADER_BYTES);
}

function buildError(source: Address, { family, source: destination }: IpPacket, message: Buffer): Buffer {
  return buildIcmp({ family, source, destination }, message);
}

export function parseUnreachable(packet: IpPacket): Unreachable | Drop {
  const { protocol, type } = FORMS[packet.family];
  const message = packet.payload;
  if (packet.protocol !== protocol || message[0] !== type) return drop("unsupported");
  if (icmpChecksum(packet, message) !== 0) return drop("bad_checksum");
  const error = parseUnreachableBody(packet.family, message);
  return error.kind === "drop" || error.quoted.source === packet.destination ? error : drop("malformed");
}

export function parseUnreachableBody(family: Family, message: Buffer): Unreachable | Drop {
  const { type, codes } = FORMS[family];
  const quoted =
    message[0] === type ? parseQuotedIp(message.subarray(ICMP_HEADER_BYTES)) : drop("unsupported");
  if (quoted.kind === "drop") return quoted;
  return { kind: "unreachable", cause: message[1] === codes.source ? "source" : "address", quoted };
}
