/** A `struct virtio_net_hdr` precedes each frame on a TAP device, and says which offloads are yet to be done. */

import { type GroPacket, TCP, tcpDataAt } from "../../wire/ip/batch.ts";
import { checksum } from "../../wire/ip/checksum.ts";
import { versionOf } from "../../wire/ip/ip.ts";
import { ETHERNET_HEADER_BYTES } from "./ethernet.ts";

export const VIRTIO_HEADER_BYTES = 10;
export const NOTHING_TO_DO: Buffer = Buffer.alloc(VIRTIO_HEADER_BYTES);

const AT = { flags: 0, gsoType: 1, headerBytes: 2, segmentBytes: 4, sumFrom: 6, sumAt: 8 } as const;
const NEEDS_CHECKSUM = 1;
const GSO_TCP = { 4: 1, 6: 4 } as const;

export function headerFor({ bytes, tcpAt, segmentBytes }: GroPacket): Buffer {
  const header = Buffer.alloc(VIRTIO_HEADER_BYTES);
  header[AT.flags] = NEEDS_CHECKSUM;
  header[AT.gsoType] = GSO_TCP[versionOf(bytes)];
  header.writeUInt16LE(ETHERNET_HEADER_BYTES + (tcpDataAt(bytes, tcpAt) ?? 0), AT.headerBytes);
  header.writeUInt16LE(segmentBytes, AT.segmentBytes);
  header.writeUInt16LE(ETHERNET_HEADER_BYTES + tcpAt, AT.sumFrom);
  header.writeUInt16LE(TCP.checksum, AT.sumAt);
  return header;
}

/** The size of the segments that a GSO or GRO batch holds, or 0 for a single packet. */
export function segmentBytesOf(header: Buffer): number {
  return header[AT.gsoType] ? header.readUInt16LE(AT.segmentBytes) : 0;
}

/** Returns the packet if it is yet to be segmented. Otherwise completes its checksum, if the header asks for that. */
export function followHeader(header: Buffer, bytes: Buffer): GroPacket | undefined {
  const from = header.readUInt16LE(AT.sumFrom) - ETHERNET_HEADER_BYTES;
  const at = from + header.readUInt16LE(AT.sumAt);
  if (!(header.readUInt8(AT.flags) & NEEDS_CHECKSUM) || from < 0 || at + 2 > bytes.length) return undefined;
  if (header[AT.gsoType]) return { bytes, tcpAt: from, segmentBytes: segmentBytesOf(header) };
  bytes.writeUInt16BE(checksum(bytes.subarray(from)) || 0xffff, at);
  return undefined;
}
