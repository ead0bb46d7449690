/** The Internet checksum, RFC 1071. */
import { type Address, addressBytes, type Family } from "./address.ts";

/** From here on, reading whole words repays the making of a view. */
const MIN_BULK_BYTES = 128;

/** The ones' complement sum of the bytes and `initial`, folded to 16 bits. */
export function sum(bytes: Buffer, initial = 0): number {
  let total = initial;
  const { length } = bytes;
  let at = 0;
  if (length >= MIN_BULK_BYTES) {
    const view = new DataView(bytes.buffer, bytes.byteOffset, length);
    for (; at + 8 <= length; at += 8) total += view.getUint32(at) + view.getUint32(at + 4);
  }
  for (; at + 2 <= length; at += 2) total += bytes.readUInt16BE(at);
  if (at < length) total += bytes.readUInt8(at) << 8;
  while (total > 0xffff) total = (total % 0x10000) + Math.floor(total / 0x10000);
  return total;
}

/** What goes in a checksum field; 0 over bytes that already hold a good one. */
export function checksum(bytes: Buffer, initial = 0): number {
  return ~sum(bytes, initial) & 0xffff;
}

export interface PseudoHeader {
  readonly family: Family;
  readonly source: Address;
  readonly destination: Address;
  readonly protocol: number;
}

/** RFC 768 and RFC 8200 §8.1. Both families sum the same fields. */
export function pseudoHeaderSum(header: PseudoHeader, length: number): number {
  const source = sum(addressBytes(header.source, header.family), header.protocol + length);
  return sum(addressBytes(header.destination, header.family), source);
}
