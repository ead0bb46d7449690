/** IPv4 (RFC 791) and IPv6 (RFC 8200) headers. */

import { type Drop, drop } from "../drop.ts";
import { type Family, familyOf, readAddress, writeAddress } from "./address.ts";
import type { PseudoHeader } from "./checksum.ts";
import { checksum } from "./checksum.ts";

export const PROTOCOL = { icmp: 1, ipv4: 4, tcp: 6, udp: 17, ipv6: 41, icmpv6: 58, sctp: 132 } as const;
export const NO_NEXT_HEADER = 59;
export const IP_HEADER_BYTES = { 4: 20, 6: 40 } as const;
/** The offset of the source address in the header. The destination address follows it. */
export const IP_SOURCE_AT = { 4: 12, 6: 8 } as const;
export const IPV6_MIN_MTU = 1280;
const IPV4_FRAGMENT_OFFSET = 0x1fff;

/** For IPv6, `protocol` is the first Next Header: extension headers are part of the payload. */
export interface IpHeader extends PseudoHeader {
  readonly hopLimit: number;
  readonly trafficClass: number;
}

export interface IpPacket extends IpHeader {
  readonly kind: "ip";
  /** The packet, without whatever followed its stated length. */
  readonly bytes: Buffer;
  readonly payload: Buffer;
  readonly ipv4Fragment: boolean;
}

/** The packet must already be known to be IP. */
export function versionOf(packet: Buffer): Family {
  return (packet[0] ?? 0) >> 4 === 4 ? 4 : 6;
}

/** The protocol number by which an outer header announces this packet. */
export function protocolOf(packet: Buffer): number {
  return versionOf(packet) === 4 ? PROTOCOL.ipv4 : PROTOCOL.ipv6;
}

export function isLaterIpv4Fragment({ ipv4Fragment, bytes }: IpPacket): boolean {
  return ipv4Fragment && (bytes.readUInt16BE(6) & IPV4_FRAGMENT_OFFSET) !== 0;
}

export function parseIp(bytes: Buffer): IpPacket | Drop {
  const packet = parseQuotedIp(bytes);
  if (packet.kind === "drop") return packet;
  return packet.bytes.length === statedLength(bytes, packet.family) ? packet : drop("malformed");
}

/** Parses the start of a packet, as an ICMP error or a Redirect quotes it. */
export function parseQuotedIp(bytes: Buffer): IpPacket | Drop {
  const version = (bytes[0] ?? 0) >> 4;
  if ((version !== 4 && version !== 6) || bytes.length < IP_HEADER_BYTES[version]) return drop("malformed");
  const packet = bytes.subarray(0, statedLength(bytes, version));
  return version === 4 ? parseIpv4(packet) : parseIpv6(packet);
}

function statedLength(bytes: Buffer, family: Family): number {
  return family === 4 ? bytes.readUInt16BE(2) : IP_HEADER_BYTES[6] + bytes.readUInt16BE(4);
}

function parseIpv4(bytes: Buffer): IpPacket | Drop {
  const headerBytes = ((bytes[0] ?? 0) & 0x0f) * 4;
  if (headerBytes < IP_HEADER_BYTES[4] || headerBytes > bytes.length) return drop("malformed");
  return {
    kind: "ip",
    family: 4,
    source: readAddress(bytes, 12, 4),
    destination: readAddress(bytes, 16, 4),
    protocol: bytes.readUInt8(9),
    hopLimit: bytes.readUInt8(8),
    trafficClass: bytes.readUInt8(1),
    bytes,
    payload: bytes.subarray(headerBytes),
    ipv4Fragment: (bytes.readUInt16BE(6) & 0x3fff) !== 0,
  };
}

function parseIpv6(bytes: Buffer): IpPacket | Drop {
  const source = readAddress(bytes, 8);
  const destination = readAddress(bytes, 24);
  // A mapped address would pass for the IPv4 prefix that it names.
  if (familyOf(source) === 4 || familyOf(destination) === 4) return drop("malformed");
  return {
    kind: "ip",
    family: 6,
    source,
    destination,
    protocol: bytes.readUInt8(6),
    hopLimit: bytes.readUInt8(7),
    trafficClass: (bytes.readUInt16BE(0) >> 4) & 0xff,
    bytes,
    payload: bytes.subarray(IP_HEADER_BYTES[6]),
    ipv4Fragment: false,
  };
}

export function buildIp(header: IpHeader, payload: Buffer): Buffer {
  const headerBytes = IP_HEADER_BYTES[header.family];
  const bytes = Buffer.alloc(headerBytes + payload.length);
  payload.copy(bytes, headerBytes);
  if (header.family === 4) {
    bytes.set([0x45, header.trafficClass]);
    bytes.set([header.hopLimit, header.protocol], 8);
    writeAddress(bytes, 12, header.source, 4);
    writeAddress(bytes, 16, header.destination, 4);
  } else {
    bytes.writeUInt16BE(0x6000 | (header.trafficClass << 4), 0);
    bytes.set([header.protocol, header.hopLimit], 6);
    writeAddress(bytes, 8, header.source);
    writeAddress(bytes, 24, header.destination);
  }
  writeIpChecksum(bytes, header.family);
  return bytes;
}

/** Makes the header's length, and its checksum if it has one, agree with the bytes. */
export function writeIpChecksum(bytes: Buffer, family: Family): void {
  if (family === 6) {
    bytes.writeUInt16BE(bytes.length - IP_HEADER_BYTES[6], 4);
    return;
  }
  bytes.writeUInt16BE(bytes.length, 2);
  bytes.writeUInt16BE(0, 10);
  bytes.writeUInt16BE(checksum(bytes.subarray(0, (bytes.readUInt8(0) & 0x0f) * 4)), 10);
}

const ECN_CONGESTION = 0b11;

export function isCongested(trafficClass: number): boolean {
  return (trafficClass & ECN_CONGESTION) === ECN_CONGESTION;
}

/** Copies the outer header's congestion mark to an ECN-capable inner packet, in place (RFC 6040 §4.2). */
export function inheritCongestion(packet: IpPacket, outerTrafficClass: number): void {
  if (!isCongested(outerTrafficClass) || (packet.trafficClass & 0b11) === 0) return;
  const mark = packet.family === 4 ? ECN_CONGESTION : ECN_CONGESTION << 4;
  packet.bytes.writeUInt8(packet.bytes.readUInt8(1) | mark, 1);
  writeIpChecksum(packet.bytes, packet.family);
}
