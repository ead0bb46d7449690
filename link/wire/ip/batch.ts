/**
 * A batch is packets that lie back to back in one buffer, as UDP GSO takes them and UDP GRO gives them. These
 * functions segment a large TCP packet into a batch, and coalesce a batch into one again, as a network card would.
 */
import { checksum, pseudoHeaderSum } from "./checksum.ts";
import { IP_SOURCE_AT, type IpPacket, PROTOCOL, parseIp, versionOf, writeIpChecksum } from "./ip.ts";

export interface Batch {
  readonly bytes: Buffer;
  /** The size of each packet but the last, which may be shorter. */
  readonly size: number;
}

/** A large TCP packet that stands for several segments, as in GSO and GRO. Its checksum holds only the pseudo-header's sum. */
export interface GroPacket {
  readonly bytes: Buffer;
  readonly tcpAt: number;
  /** The bytes of data in each segment. */
  readonly segmentBytes: number;
}

export const TCP = {
  minHeaderBytes: 20,
  ports: 4,
  sequence: 4,
  dataOffset: 12,
  flags: 13,
  checksum: 16,
} as const;
/** FIN and PSH; CWR; and CWR, URG, RST and SYN. */
const FLAGS = { lastOnly: 0x09, firstOnly: 0x80, neverMerged: 0xa6 } as const;
const IPV4_IDENTIFICATION = 4;
/** Enough for the segments of a 64 KiB packet at a usual MSS. Allocating such a buffer takes longer than filling it. */
export const BATCH_ROOM_BYTES = 80 << 10;
const SCRATCH = {
  merged: Buffer.allocUnsafeSlow(0xffff),
  segmented: Buffer.allocUnsafeSlow(BATCH_ROOM_BYTES),
};

export function packetsOf({ bytes, size }: Batch): Buffer[] {
  const packets: Buffer[] = [];
  for (let at = 0; at < bytes.length; at += size) packets.push(bytes.subarray(at, at + size));
  return packets;
}

/** Where the data begins. Nothing if there is none, or no whole TCP header. */
export function tcpDataAt(bytes: Buffer, tcpAt: number): number | undefined {
  const headerBytes = ((bytes[tcpAt + TCP.dataOffset] ?? 0) >> 4) * 4;
  return headerBytes >= TCP.minHeaderBytes && tcpAt + headerBytes < bytes.length
    ? tcpAt + headerBytes
    : undefined;
}

/** Writes the segments into `room` if that is large enough, and into a new buffer otherwise. */
export function segmentGroPacket(
  { bytes, tcpAt, segmentBytes }: GroPacket,
  room?: Buffer,
): Batch | undefined {
  const dataAt = tcpDataAt(bytes, tcpAt);
  if (dataAt === undefined || segmentBytes < 1) return undefined;
  const family = versionOf(bytes);
  const count = Math.ceil((bytes.length - dataAt) / segmentBytes);
  const length = bytes.length + (count - 1) * dataAt;
  const place = room && room.length >= length ? room.subarray(0, length) : Buffer.allocUnsafe(length);
  const batch = { bytes: place, size: dataAt + segmentBytes };
  const sumLessLength = bytes.readUInt16BE(tcpAt + TCP.checksum) + (0xffff - (bytes.length - tcpAt));
  const headers = bytes.subarray(0, dataAt);
  for (const [index, segment] of packetsOf(batch).entries()) {
    const offset = index * segmentBytes;
    segment.set(headers);
    bytes.copy(segment, dataAt, dataAt + offset);
    const tcp = segment.subarray(tcpAt);
    const cleared = (index > 0 ? FLAGS.firstOnly : 0) | (index < count - 1 ? FLAGS.lastOnly : 0);
    tcp.writeUInt8(tcp.readUInt8(TCP.flags) & ~cleared, TCP.flags);
    tcp.writeUInt32BE((tcp.readUInt32BE(TCP.sequence) + offset) >>> 0, TCP.sequence);
    tcp.writeUInt16BE(0, TCP.checksum);
    tcp.writeUInt16BE(checksum(tcp, sumLessLength + tcp.length), TCP.checksum);
    if (family === 4)
      segment.writeUInt16BE((bytes.readUInt16BE(IPV4_IDENTIFICATION) + index) & 0xffff, IPV4_IDENTIFICATION);
    writeIpChecksum(segment, family);
  }
  return batch;
}

/**
 * The packet that, when segmented, gives exactly this batch. So nothing comes of a damaged or a mixed one. Its bytes
 * last until the next call.
 */
export function coalesceTcp(batch: Batch): GroPacket | undefined {
  const packets = packetsOf(batch);
  const first = firstSegment(batch);
  const last = packets.at(-1);
  if (!first || !last || packets.length < 2 || last.length <= first.dataAt) return undefined;
  const { packet, tcpAt, dataAt } = first;
  const length = batch.bytes.length - (packets.length - 1) * dataAt;
  if (length > SCRATCH.merged.length) return undefined;
  const bytes = SCRATCH.merged.subarray(0, length);
  for (const [index, each] of packets.entries()) {
    const from = index === 0 ? 0 : dataAt;
    each.copy(bytes, from + index * (batch.size - dataAt), from);
  }
  const flags = bytes.readUInt8(tcpAt + TCP.flags) | last.readUInt8(tcpAt + TCP.flags);
  if (flags & FLAGS.neverMerged) return undefined;
  bytes.writeUInt8(flags, tcpAt + TCP.flags);
  bytes.writeUInt16BE(pseudoHeaderSum(packet, bytes.length - tcpAt), tcpAt + TCP.checksum);
  writeIpChecksum(bytes, packet.family);
  const coalesced = { bytes, tcpAt, segmentBytes: batch.size - dataAt };
  return segmentGroPacket(coalesced, SCRATCH.segmented)?.bytes.equals(batch.bytes) ? coalesced : undefined;
}

/** Splits a batch where another flow begins, or a segment ends its sender's write. */
export function runsOf({ bytes, size }: Batch): Batch[] {
  const runs: Batch[] = [];
  for (let start = 0; start < bytes.length; ) {
    const first = firstSegment({ bytes: bytes.subarray(start), size });
    let end = start + size;
    if (first) {
      const { tcpAt, packet } = first;
      const [from, to] = [IP_SOURCE_AT[packet.family], tcpAt + TCP.ports];
      const goesOn = (at: number): boolean =>
        at + to <= bytes.length &&
        !(bytes.readUInt8(at - size + tcpAt + TCP.flags) & FLAGS.lastOnly) &&
        bytes.compare(bytes, start + from, start + to, at + from, at + to) === 0;
      while (goesOn(end)) end += size;
    }
    runs.push({ bytes: bytes.subarray(start, end), size });
    start = end;
  }
  return runs;
}

function firstSegment({
  bytes,
  size,
}: Batch): { packet: IpPacket; tcpAt: number; dataAt: number } | undefined {
  const packet = parseIp(bytes.subarray(0, size));
  if (packet.kind === "drop" || packet.protocol !== PROTOCOL.tcp || packet.ipv4Fragment) return undefined;
  const tcpAt = packet.bytes.length - packet.payload.length;
  const dataAt = tcpDataAt(packet.bytes, tcpAt);
  return dataAt !== undefined && packet.bytes.length === size ? { packet, tcpAt, dataAt } : undefined;
}
