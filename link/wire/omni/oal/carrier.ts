/**
 * A carrier is one UDP payload on an OMNI link. It holds one fragment of a packet of the OMNI Adaptation Layer
 * (OAL), under a full IPv6 header or a compressed one (§6.1, §6.4).
 */

import type { Fragment } from "../../aero/aero-header.ts";
import { type Drop, drop } from "../../drop.ts";
import { type Address, readAddress, writeAddress } from "../../ip/address.ts";

export const MIN_PATH_MTU = 576; // §5
export const MIN_FRAGMENT_BYTES = 400; // §6.1
const MAX_ORDINAL = 22; // §6.1
export const MAX_HOP_LIMIT = 63; // The most that OCH-0 holds.

/** A full header is longer by `ROUTING_BYTES` if it has an MFVI. The others always have one when we send them. */
export const HEADER_BYTES = { full: 48, compressed: 14, bulk: 12 } as const;
export const ROUTING_BYTES = 8;

/** `bulk` is ours: a whole packet, with no trailer. */
export type HeaderForm = keyof typeof HEADER_BYTES;

export interface Carrier extends Fragment {
  readonly form: HeaderForm;
  readonly ordinal: number;
  /** These four are zero where a compressed header leaves them out. */
  readonly nextHeader: number;
  readonly hopLimit: number;
  readonly trafficClass: number;
  readonly flowLabel: number;
  /**
   * The Multilink Forwarding Vector Index (MFVI), by which the receiver finds the state that the header leaves
   * out.
   */
  readonly index?: number;
  /** Only a full header has them. */
  readonly source?: Address;
  readonly destination?: Address;
}

const TYPE = { first: 0, later: 1, full: 6, bulk: 15 } as const;
const NEXT_HEADER = { routing: 43, fragment: 44 } as const;
const CRH_32 = 6; // RFC 9631 §3
const IPV6_BYTES = 40;
const UNIT = 8;
const ZEROS = { nextHeader: 0, hopLimit: 0, trafficClass: 0, flowLabel: 0 } as const;
const FIRST = { kind: "fragment", ordinal: 0, offset: 0 } as const;

export function parseCarrier(bytes: Buffer): Carrier | Drop {
  const carrier = parseQuotedCarrier(bytes);
  if (carrier.kind === "drop") return carrier;
  if (carrier.form === "full" && bytes.readUInt16BE(4) !== bytes.length - IPV6_BYTES)
    return drop("malformed");
  const { ordinal, offset, more, data, index } = carrier;
  if (ordinal > MAX_ORDINAL || (ordinal === 0) !== (offset === 0) || index === 0 || data.length === 0)
    return drop("malformed");
  if (offset < ordinal * MIN_FRAGMENT_BYTES || (more && data.length < MIN_FRAGMENT_BYTES))
    return drop("fragment_size");
  return more && data.length % UNIT !== 0 ? drop("malformed") : carrier;
}

/** Reads the header, and makes no checks that would fail if the rest were cut short. */
export function parseQuotedCarrier(bytes: Buffer): Carrier | Drop {
  switch ((bytes[0] ?? 0) >> 4) {
    case TYPE.full:
      return parseFull(bytes);
    case TYPE.first:
      return parseFirst(bytes);
    case TYPE.later:
      return parseLater(bytes);
    case TYPE.bulk:
      return parseBulk(bytes);
    default:
      return drop("unsupported");
  }
}

function parseFull(bytes: Buffer): Carrier | Drop {
  if (bytes.length < HEADER_BYTES.full) return drop("malformed");
  let at = IPV6_BYTES;
  let next = bytes[6];
  let index: number | undefined;
  if (next === NEXT_HEADER.routing) {
    const size = (bytes.readUInt8(at + 1) + 1) * UNIT;
    if (at + size + UNIT > bytes.length) return drop("malformed");
    // Every node is the end of the OAL packets that it gets, so we cannot follow a list with further hops.
    if (bytes[at + 2] !== CRH_32 || bytes[at + 3] !== 1) return drop("unsupported");
    [next, index] = [bytes[at], bytes.readUInt32BE(at + 4)];
    at += size;
  }
  if (next !== NEXT_HEADER.fragment) return drop("unsupported");
  const word = bytes.readUInt16BE(at + 2);
  return {
    kind: "fragment",
    form: "full",
    ...readFlow(bytes),
    hopLimit: bytes.readUInt8(7),
    source: readAddress(bytes, 8),
    destination: readAddress(bytes, 24),
    index,
    nextHeader: bytes.readUInt8(at),
    ordinal: bytes.readUInt8(at + 1),
    offset: word & ~(UNIT - 1),
    more: (word & 1) === 1,
    identification: bytes.readUInt32BE(at + 4),
    data: bytes.subarray(at + UNIT),
  };
}

function parseFirst(bytes: Buffer): Carrier | Drop {
  const flags = bytes[5] ?? 0;
  const tail = parseTail(bytes, 6, (flags & 0b10) !== 0);
  if (!tail) return drop("malformed");
  const header = { nextHeader: bytes.readUInt8(4), hopLimit: flags >> 2, more: (flags & 1) === 1 };
  return { ...FIRST, form: "compressed", ...readFlow(bytes), ...header, ...tail };
}

function parseLater(bytes: Buffer): Carrier | Drop {
  const tail = parseTail(bytes, 3, ((bytes[1] ?? 0) & 0x40) !== 0);
  if (!tail) return drop("malformed");
  const word = bytes.readUIntBE(0, 3);
  const place = { ordinal: (word >> 15) & 0x1f, offset: (word & 0x1fff) * UNIT, more: (word & 0x2000) !== 0 };
  if (place.ordinal === 0) return drop("malformed");
  return { kind: "fragment", form: "compressed", ...ZEROS, ...place, ...tail };
}

function parseBulk(bytes: Buffer): Carrier | Drop {
  const tail = parseTail(bytes, 4, true);
  if (!tail) return drop("malformed");
  const header = { nextHeader: bytes.readUInt8(1), hopLimit: bytes.readUInt8(2), more: false };
  return { ...FIRST, form: "bulk", ...ZEROS, ...header, ...tail };
}

/** Every compressed or bulk header ends with the Identification and, if it has one, the MFVI. */
function parseTail(
  bytes: Buffer,
  at: number,
  hasIndex: boolean,
): Pick<Carrier, "identification" | "index" | "data"> | undefined {
  const end = at + (hasIndex ? 8 : 4);
  if (end > bytes.length) return undefined;
  const index = hasIndex ? bytes.readUInt32BE(at + 4) : undefined;
  return { identification: bytes.readUInt32BE(at), index, data: bytes.subarray(end) };
}

function readFlow(bytes: Buffer): Pick<Carrier, "trafficClass" | "flowLabel"> {
  const word = bytes.readUInt32BE(0);
  return { trafficClass: (word >>> 20) & 0xff, flowLabel: word & 0xfffff };
}

export function buildCarrier(carrier: Carrier): Buffer {
  if (carrier.form === "full") return buildFull(carrier);
  const { form, ordinal, offset, more, index, nextHeader, hopLimit, identification, data } = carrier;
  const at = form === "bulk" ? 4 : ordinal === 0 ? 6 : 3;
  const hasIndex = Number(index !== undefined);
  const bytes = Buffer.allocUnsafe(at + 4 + 4 * hasIndex + data.length);
  if (form === "bulk") {
    bytes.set([TYPE.bulk << 4, nextHeader, hopLimit, 0]);
  } else if (ordinal === 0) {
    writeFlow(bytes, TYPE.first, carrier);
    bytes.set([nextHeader, (Math.min(hopLimit, MAX_HOP_LIMIT) << 2) | (hasIndex << 1) | Number(more)], 4);
  } else {
    const flags = (hasIndex << 14) | (Number(more) << 13);
    bytes.writeUIntBE((TYPE.later << 20) | (ordinal << 15) | flags | (offset / UNIT), 0, 3);
  }
  bytes.writeUInt32BE(identification, at);
  if (index !== undefined) bytes.writeUInt32BE(index, at + 4);
  data.copy(bytes, bytes.length - data.length);
  return bytes;
}

function buildFull(carrier: Carrier): Buffer {
  const { index, data } = carrier;
  const at = IPV6_BYTES + (index === undefined ? 0 : ROUTING_BYTES);
  const bytes = Buffer.allocUnsafe(at + UNIT + data.length);
  writeFlow(bytes, TYPE.full, carrier);
  bytes.writeUInt16BE(bytes.length - IPV6_BYTES, 4);
  bytes.set([index === undefined ? NEXT_HEADER.fragment : NEXT_HEADER.routing, carrier.hopLimit], 6);
  writeAddress(bytes, 8, carrier.source ?? 0n);
  writeAddress(bytes, 24, carrier.destination ?? 0n);
  if (index !== undefined) {
    bytes.set([NEXT_HEADER.fragment, 0, CRH_32, 1], IPV6_BYTES);
    bytes.writeUInt32BE(index, IPV6_BYTES + 4);
  }
  bytes.set([carrier.nextHeader, carrier.ordinal], at);
  bytes.writeUInt16BE(carrier.offset | Number(carrier.more), at + 2);
  bytes.writeUInt32BE(carrier.identification, at + 4);
  data.copy(bytes, at + UNIT);
  return bytes;
}

function writeFlow(bytes: Buffer, type: number, { trafficClass, flowLabel }: Carrier): void {
  bytes.writeUInt32BE(((type << 28) | (trafficClass << 20) | flowLabel) >>> 0, 0);
}
