/** The ICMP messages, in either family, that the entry of a tunnel reads and writes: RFC 792 and RFC 4443. */

import { uint16 } from "../tlv.ts";
import { type Address, type Family, familyOf } from "./address.ts";
import { checksum } from "./checksum.ts";
import { buildIcmp } from "./icmp.ts";
import { type IpPacket, parseQuotedIp } from "./ip.ts";

export type IcmpMessage =
  | { readonly kind: "echo reply"; readonly data: Buffer }
  | { readonly kind: "too big"; readonly mtu: number; readonly quoted: IpPacket }
  /** Also for a packet that ran out of hops, which RFC 2003 §4.4 has the entry treat alike. */
  | { readonly kind: "unreachable"; readonly quoted: IpPacket };

const TYPES = {
  4: { request: 8, reply: 0, unreachable: 3, timeExceeded: 11 },
  6: { request: 128, reply: 129, unreachable: 1, timeExceeded: 3 },
} as const;
const IPV4_TOO_BIG_CODE = 4;
const IPV6 = { tooBig: 2, parameterProblem: 4, unknownNextHeader: 1 } as const;
const HEADER_BYTES = 8;
/** RFC 1191 §7.1, for a router that names no MTU. */
const PLATEAUS = [8166, 4352, 2002, 1492, 1006, 508];

export function buildEchoRequest(
  source: Address,
  destination: Address,
  sequence: number,
  data: Buffer,
): Buffer {
  const family = familyOf(source);
  const { request } = TYPES[family];
  const message = Buffer.concat([Buffer.of(request, 0, 0, 0, 0, 0), uint16(sequence & 0xffff), data]);
  return buildIcmp({ family, source, destination }, message);
}

/** Nothing for any other message. The kernel has checked an ICMPv6 checksum, which covers addresses that are not here. */
export function parseIcmpMessage(family: Family, bytes: Buffer): IcmpMessage | undefined {
  if (bytes.length < HEADER_BYTES || (family === 4 && checksum(bytes) !== 0)) return undefined;
  const [type, code] = bytes;
  const { reply, unreachable, timeExceeded } = TYPES[family];
  if (type === reply) return { kind: "echo reply", data: bytes.subarray(HEADER_BYTES) };
  const quoted = parseQuotedIp(bytes.subarray(HEADER_BYTES));
  if (quoted.kind === "drop" || quoted.family !== family) return undefined;
  if (family === 6 && type === IPV6.tooBig) return { kind: "too big", mtu: bytes.readUInt32BE(4), quoted };
  if (family === 4 && type === unreachable && code === IPV4_TOO_BIG_CODE) {
    const mtu = bytes.readUInt16BE(6) || (PLATEAUS.find((size) => size < quoted.bytes.readUInt16BE(2)) ?? 0);
    return { kind: "too big", mtu, quoted };
  }
  const isUnknown = family === 6 && type === IPV6.parameterProblem && code === IPV6.unknownNextHeader;
  return type === unreachable || type === timeExceeded || isUnknown
    ? { kind: "unreachable", quoted }
    : undefined;
}
