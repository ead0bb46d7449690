/**
 * Work that a sending kernel left to its network card. Over a virtual underlay (veth, or virtio on
 * one hypervisor) no card ever does it, so a packet from a neighbor's fast path can reach our socket
 * with half a checksum, or as one TCP segment of up to 64 KiB.
 */
import { checksum, pseudoHeaderSum } from "./checksum.ts";
import { type IpPacket, PROTOCOL, sealIp } from "./ip.ts";

export const CHECKSUM_OFFSET: Readonly<Record<number, number>> = { [PROTOCOL.tcp]: 16, [PROTOCOL.udp]: 6 };
const TCP = {
  minHeaderBytes: 20,
  sequence: 4,
  dataOffset: 12,
  flags: 13,
  lastOnly: 0x09,
  firstOnly: 0x80,
} as const;

/** Finishes, in place, a TCP or UDP checksum that holds only the pseudo-header's sum. */
export function finishChecksum(packet: IpPacket): void {
  const offset = CHECKSUM_OFFSET[packet.protocol];
  const { payload } = packet;
  if (offset === undefined || packet.ipv4Fragment || payload.length < offset + 2) return;
  // A finished checksum that happens to equal this sum is rewritten with itself.
  if (payload.readUInt16BE(offset) !== pseudoHeaderSum(packet, payload.length)) return;
  payload.writeUInt16BE(checksum(payload) || 0xffff, offset);
}

/** Cuts a TCP packet into packets of at most `maxBytes`. Nothing if it is not one that can be cut. */
export function segmentTcp(packet: IpPacket, maxBytes: number): Buffer[] | undefined {
  const { bytes, payload } = packet;
  if (packet.protocol !== PROTOCOL.tcp || packet.ipv4Fragment) return undefined;
  const tcpBytes = ((payload[TCP.dataOffset] ?? 0) >> 4) * 4;
  if (tcpBytes < TCP.minHeaderBytes || tcpBytes >= payload.length) return undefined;
  // Fresh checksums must not hide damage.
  if (checksum(payload, pseudoHeaderSum(packet, payload.length)) !== 0) return undefined;

  const ipBytes = bytes.length - payload.length;
  const headers = bytes.subarray(0, ipBytes + tcpBytes);
  const data = payload.subarray(tcpBytes);
  const step = maxBytes - headers.length;
  const segments: Buffer[] = [];
  for (let offset = 0; offset < data.length; offset += step) {
    const segment = Buffer.concat([headers, data.subarray(offset, offset + step)]);
    const tcp = segment.subarray(ipBytes);
    const cleared = (offset > 0 ? TCP.firstOnly : 0) | (offset + step < data.length ? TCP.lastOnly : 0);
    tcp.writeUInt8(tcp.readUInt8(TCP.flags) & ~cleared, TCP.flags);
    tcp.writeUInt32BE((tcp.readUInt32BE(TCP.sequence) + offset) >>> 0, TCP.sequence);
    tcp.writeUInt16BE(pseudoHeaderSum(packet, tcp.length), CHECKSUM_OFFSET[PROTOCOL.tcp]);
    tcp.writeUInt16BE(checksum(tcp), CHECKSUM_OFFSET[PROTOCOL.tcp]);
    sealIp(segment, packet.family);
    segments.push(segment);
  }
  return segments;
}
