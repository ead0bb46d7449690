/**
 * Work that a sending kernel left to its network card. Over a virtual underlay (veth, or virtio on
 * one hypervisor) no card ever does it, so a packet from a neighbor's fast path can reach our socket
 * with half a checksum, or as one TCP segment of up to 64 KiB.
 */

import { packetsOf, segmentGroPacket, TCP, tcpDataAt } from "./batch.ts";
import { checksum, pseudoHeaderSum } from "./checksum.ts";
import { type IpPacket, PROTOCOL } from "./ip.ts";

export const CHECKSUM_OFFSET: Readonly<Record<number, number>> = {
  [PROTOCOL.tcp]: TCP.checksum,
  [PROTOCOL.udp]: 6,
};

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
  const tcpAt = bytes.length - payload.length;
  const dataAt = tcpDataAt(bytes, tcpAt);
  const headerSum = pseudoHeaderSum(packet, payload.length);
  // Fresh checksums must not hide damage.
  if (dataAt === undefined || checksum(payload, headerSum) !== 0) return undefined;
  const unfinished = Buffer.from(bytes);
  unfinished.writeUInt16BE(headerSum, tcpAt + TCP.checksum);
  const batch = segmentGroPacket({ bytes: unfinished, tcpAt, segmentBytes: maxBytes - dataAt });
  return batch && packetsOf(batch);
}
