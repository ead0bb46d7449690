/**
 * IP addresses and prefixes of both families in one 128-bit space. IPv4 is held in its mapped
 * form, `::ffff:a.b.c.d`, so one comparison and one table serve both.
 */
import { isIP, isIPv4, isIPv6 } from "node:net";
import ipaddr from "ipaddr.js";

export type Family = 4 | 6;
export type Address = bigint;

export interface Prefix {
  /** Bits past the length are zero. */
  readonly address: Address;
  /** Counted in the 128-bit space: an IPv4 /24 has 120. See `familyLength`. */
  readonly length: number;
}

/** The two ends of a packet or a message. */
export interface Addresses {
  readonly source: Address;
  readonly destination: Address;
}

/** A UDP endpoint on the underlay: what AERO calls a link-layer address. */
export interface Endpoint {
  readonly address: Address;
  readonly port: number;
}

export const FAMILIES: readonly Family[] = [4, 6];
export const MAPPED_LENGTH = 96;
const MAPPED = 0xffffn << 32n;

export function familyOf(address: Address): Family {
  return address >> 32n === 0xffffn ? 4 : 6;
}

/** `::` or `0.0.0.0`. */
export function unspecified(family: Family): Address {
  return family === 4 ? MAPPED : 0n;
}

export function isUnspecified(address: Address): boolean {
  return address === 0n || address === MAPPED;
}

/** Reads 4 or 16 bytes in network order. */
export function readAddress(bytes: Buffer, offset: number, family: Family = 6): Address {
  if (family === 4) return MAPPED | BigInt(bytes.readUInt32BE(offset));
  return (bytes.readBigUInt64BE(offset) << 64n) | bytes.readBigUInt64BE(offset + 8);
}

/** Writes 4 or 16 bytes in network order. With 16, an IPv4 address is written mapped. */
export function writeAddress(bytes: Buffer, offset: number, address: Address, family: Family = 6): void {
  if (family === 4) {
    bytes.writeUInt32BE(Number(BigInt.asUintN(32, address)), offset);
    return;
  }
  bytes.writeBigUInt64BE(address >> 64n, offset);
  bytes.writeBigUInt64BE(BigInt.asUintN(64, address), offset + 8);
}

/** The address in its own family's size, unless another is given. */
export function addressBytes(address: Address, family: Family = familyOf(address)): Buffer {
  const bytes = Buffer.alloc(family === 4 ? 4 : 16);
  writeAddress(bytes, 0, address, family);
  return bytes;
}

/** Throws a `RangeError` that quotes the text. */
export function parseAddress(text: string): Address {
  const trimmed = text.trim();
  // ipaddr.js alone would also take zones and the octal and short forms of IPv4.
  const family = isIPv4(trimmed) ? 4 : isIPv6(trimmed) && !trimmed.includes("%") ? 6 : undefined;
  if (!family) throw new RangeError(`${JSON.stringify(text)} is not an IP address`);
  // It would also turn the IPv6 address ::a.b.c.d into the IPv4 one.
  const parsed = ipaddr.parse(trimmed.replace(/^::(?=\d+\.)/, "0::"));
  return readAddress(Buffer.from(parsed.toByteArray()), 0, family);
}

/** Dotted IPv4, or the canonical IPv6 text of RFC 5952. */
export function formatAddress(address: Address): string {
  return ipaddr.fromByteArray([...addressBytes(address)]).toString();
}

/** The prefix of that 128-bit length which holds the address. */
export function prefixOf(address: Address, length: number): Prefix {
  const hostBits = BigInt(128 - length);
  return { address: (address >> hostBits) << hostBits, length };
}

/** Turns a length as people write it into one in the 128-bit space. */
export function fullLength(family: Family, length: number): number {
  return family === 4 ? length + MAPPED_LENGTH : length;
}

/** The length as people write it: 24 for an IPv4 /24. */
export function familyLength(prefix: Prefix): number {
  return familyOf(prefix.address) === 4 ? prefix.length - MAPPED_LENGTH : prefix.length;
}

/** Throws a `RangeError` that names what is wrong, host bits included. */
export function parsePrefix(text: string): Prefix {
  const quoted = JSON.stringify(text);
  const [, host, digits] = /^([^/]+)\/(\d{1,3})$/.exec(text.trim()) ?? [];
  if (!host || !digits) throw new RangeError(`${quoted} is not a CIDR such as 10.244.0.0/16 or fd00::/40`);
  const address = parseAddress(host);
  const family = familyOf(address);
  if (family === 4 && host.includes(":")) throw new RangeError(`${quoted} is IPv4-mapped; write it as IPv4`);
  const length = fullLength(family, Number(digits));
  if (length > 128) throw new RangeError(`${quoted} is longer than an IPv${family} address`);
  const prefix = prefixOf(address, length);
  if (prefix.address !== address) {
    throw new RangeError(`${quoted} has host bits set; its network is ${formatPrefix(prefix)}`);
  }
  return prefix;
}

export function formatPrefix(prefix: Prefix): string {
  return `${formatAddress(prefix.address)}/${familyLength(prefix)}`;
}

export function contains(prefix: Prefix, address: Address): boolean {
  return (prefix.address ^ address) >> BigInt(128 - prefix.length) === 0n;
}

export function anyContains(prefixes: readonly Prefix[], address: Address): boolean {
  return prefixes.some((prefix) => contains(prefix, address));
}

export function covers(outer: Prefix, inner: Prefix): boolean {
  return outer.length <= inner.length && contains(outer, inner.address);
}

export function overlaps(a: Prefix, b: Prefix): boolean {
  return covers(a, b) || covers(b, a);
}

export function samePrefix(a: Prefix, b: Prefix): boolean {
  return a.address === b.address && a.length === b.length;
}

/** The address that a prefix's holder takes for itself: `::1` or `.1`, or the only one of a /32. */
export function firstHost(prefix: Prefix): Address {
  return prefix.length >= 127 ? prefix.address : prefix.address + 1n;
}

export function sameEndpoint(a: Endpoint | undefined, b: Endpoint | undefined): boolean {
  return a?.address === b?.address && a?.port === b?.port;
}

export function formatEndpoint({ address, port }: Endpoint): string {
  const host = formatAddress(address);
  return familyOf(address) === 4 ? `${host}:${port}` : `[${host}]:${port}`;
}

/** Cheap keys for a `Map`. Strings, because V8 hashes only the low word of a bigint. */
export function endpointKey({ address, port }: Endpoint): string {
  return `${address.toString(16)}:${port}`;
}

export function prefixKey({ address, length }: Prefix): string {
  return `${address.toString(16)}/${length}`;
}

export function familiesOf(prefixes: readonly Prefix[]): Family[] {
  return FAMILIES.filter((family) => prefixes.some(({ address }) => familyOf(address) === family));
}

/** With no zone, which would mean nothing on another machine. */
export function isPlainIp(text: string): boolean {
  return isIP(text) !== 0 && !text.includes("%");
}
