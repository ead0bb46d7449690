/** UDP (RFC 768) as it appears inside the tunnel, where a checksum is required. */

import { type Drop, drop } from "../drop.ts";
import { type Endpoint, familyOf } from "./address.ts";
import { checksum, type PseudoHeader, pseudoHeaderSum } from "./checksum.ts";
import { IP_HEADER_BYTES, type IpPacket } from "./ip.ts";

export const UDP_HEADER_BYTES = 8;

/** The IP and UDP headers of a datagram to this peer. */
export function outerBytes({ address }: Pick<Endpoint, "address">): number {
  return IP_HEADER_BYTES[familyOf(address)] + UDP_HEADER_BYTES;
}

export interface UdpDatagram {
  readonly kind: "udp";
  readonly sourcePort: number;
  readonly destinationPort: number;
  readonly payload: Buffer;
}

export function parseUdp(packet: IpPacket): UdpDatagram | Drop {
  const bytes = packet.payload;
  if (bytes.length < UDP_HEADER_BYTES || bytes.readUInt16BE(4) !== bytes.length) return drop("malformed");
  if (checksum(bytes, pseudoHeaderSum(packet, bytes.length)) !== 0) return drop("bad_checksum");
  return {
    kind: "udp",
    sourcePort: bytes.readUInt16BE(0),
    destinationPort: bytes.readUInt16BE(2),
    payload: bytes.subarray(UDP_HEADER_BYTES),
  };
}

export function buildUdp(header: PseudoHeader, datagram: Omit<UdpDatagram, "kind">): Buffer {
  const bytes = Buffer.alloc(UDP_HEADER_BYTES + datagram.payload.length);
  bytes.writeUInt16BE(datagram.sourcePort, 0);
  bytes.writeUInt16BE(datagram.destinationPort, 2);
  bytes.writeUInt16BE(bytes.length, 4);
  datagram.payload.copy(bytes, UDP_HEADER_BYTES);
  bytes.writeUInt16BE(checksum(bytes, pseudoHeaderSum(header, bytes.length)) || 0xffff, 6);
  return bytes;
}
