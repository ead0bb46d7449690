/** The Internet checksum, RFC 1071. */
import type { Addresses } from "./address.ts";
import { addressBytes, type Family } from "./address.ts";

/**
 * Under `least` bytes, making a DataView costs more than reading whole words saves. Over `most`, the sums
 * would overflow.
 */
const BULK_BYTES = { least: 128, most: 1 << 16 } as const;

/** The ones' complement sum of the bytes and `initial`, folded to 16 bits. */
export function sum(bytes: Buffer, initial = 0): number {
  const { length } = bytes;
  let at = length < BULK_BYTES.least ? 0 : Math.min(length, BULK_BYTES.most) & ~15;
  let total = at > 0 ? initial + sumOfBlocks(new DataView(bytes.buffer, bytes.byteOffset, at)) : initial;
  for (; at + 2 <= length; at += 2) total += bytes.readUInt16BE(at);
  if (at < length) total += bytes.readUInt8(at) << 8;
  while (total > 0xffff) total = (total % 0x10000) + Math.floor(total / 0x10000);
  return total;
}

/**
 * Sums blocks of 16 bytes. It keeps to 32-bit integers, which V8 adds four times as fast as larger numbers.
 * The sum of the words' lower halves is recovered from their wrapping sum, by subtracting that of their upper
 * halves.
 */
function sumOfBlocks(view: DataView): number {
  let words = 0;
  let upper = 0;
  for (let at = 0, end = view.byteLength; at < end; at += 16) {
    const a = view.getInt32(at);
    const b = view.getInt32(at + 4);
    const c = view.getInt32(at + 8);
    const d = view.getInt32(at + 12);
    words = (words + a + b + c + d) | 0;
    upper = (upper + (a >>> 16) + (b >>> 16) + (c >>> 16) + (d >>> 16)) | 0;
  }
  return upper + ((words - (upper << 16)) >>> 0);
}

/** What goes in a checksum field; 0 over bytes that already hold a good one. */
export function checksum(bytes: Buffer, initial = 0): number {
  return ~sum(bytes, initial) & 0xffff;
}

export interface PseudoHeader extends Addresses {
  readonly family: Family;
  readonly protocol: number;
}

/** RFC 768 and RFC 8200 §8.1. Both families sum the same fields. */
export function pseudoHeaderSum(header: PseudoHeader, length: number): number {
  const source = sum(addressBytes(header.source, header.family), header.protocol + length);
  return sum(addressBytes(header.destination, header.family), source);
}
