/** The Internet checksum, RFC 1071. */
import { type Address, addressBytes, type Family } from "./address.ts";

/** The ones' complement sum of the bytes and `initial`, folded to 16 bits. */
export function sum(bytes: Buffer, initial = 0): number {
  let total = initial;
  const even = bytes.length & ~1;
  for (let i = 0; i < even; i += 2) total += bytes.readUInt16BE(i);
  if (even < bytes.length) total += bytes.readUInt8(even) << 8;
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
