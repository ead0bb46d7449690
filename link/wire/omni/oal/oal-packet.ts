/**
 * An OAL packet wraps one IP packet, several (a super-packet, §6.11) or none (a bubble, §6.12). This file
 * splits it into carriers (§6.1), and unpacks one that is whole.
 */
import { type Drop, drop } from "../../drop.ts";
import { type IpPacket, NO_NEXT_HEADER, parseIp, protocolOf } from "../../ip/ip.ts";
import {
  buildCarrier,
  type Carrier,
  HEADER_BYTES,
  MAX_HOP_LIMIT,
  MIN_FRAGMENT_BYTES,
  parseCarrier,
  ROUTING_BYTES,
} from "./carrier.ts";
import { addTrailer, type OalIdentity, removeTrailer, TRAILER_BYTES } from "./checksum.ts";

/** What a packet grows by under a full header with no MFVI, as every control message has. */
export const ATOMIC_OVERHEAD: number = HEADER_BYTES.full + TRAILER_BYTES;
/** Ours. The smallest IP packet is 20 bytes, so the MTU alone would allow 459. */
export const MAX_PACKED = 64;

export interface OalHeader
  extends OalIdentity,
    Partial<Pick<Carrier, "hopLimit" | "trafficClass" | "flowLabel">> {
  readonly form: "full" | "compressed";
  readonly index?: number;
}

/** A bubble has no packet. */
export function nextHeaderOf(packet: Buffer): number {
  return packet.length === 0 ? NO_NEXT_HEADER : protocolOf(packet);
}

/** The fewest UDP payloads of at most `maxBytes`, in the order of their ordinals. */
export function buildOalPacket(header: OalHeader, payload: Buffer, maxBytes = Infinity): Buffer[] {
  const bytes = addTrailer(header, payload);
  const routing = header.form === "full" && header.index !== undefined ? ROUTING_BYTES : 0;
  const room = Math.max(MIN_FRAGMENT_BYTES, maxBytes - HEADER_BYTES[header.form] - routing);
  const common = {
    kind: "fragment",
    hopLimit: MAX_HOP_LIMIT,
    trafficClass: 0,
    flowLabel: 0,
    ...header,
  } as const;
  const carriers: Buffer[] = [];
  for (let offset = 0, more = true; more; offset += room & ~7) {
    more = bytes.length - offset > room;
    const data = bytes.subarray(offset, more ? offset + (room & ~7) : undefined);
    carriers.push(buildCarrier({ ...common, ordinal: carriers.length, offset, more, data }));
  }
  return carriers;
}

export function buildAtomic(header: OalHeader, payload: Buffer): Buffer {
  return buildOalPacket(header, payload)[0] as Buffer;
}

/**
 * Parses an unfragmented packet under a full header, which is the only kind that can be read with no neighbor
 * state.
 */
export function parseAtomic(bytes: Buffer): (IpPacket & { readonly oal: OalIdentity }) | Drop {
  const carrier = parseCarrier(bytes);
  if (carrier.kind === "drop") return carrier;
  const { source, destination, nextHeader, identification, offset, more, data } = carrier;
  if (source === undefined || destination === undefined || offset > 0 || more) return drop("unsupported");
  const oal = { source, destination, nextHeader, identification };
  const payload = removeTrailer(oal, data);
  const packet = payload ? parseIp(payload) : drop("bad_checksum");
  return packet.kind === "drop" ? packet : { ...packet, oal };
}

/** The packets of a super-packet: one for an ordinary OAL packet, and none for a bubble. */
export function unpack(nextHeader: number, payload: Buffer): IpPacket[] | Drop {
  if (nextHeader !== nextHeaderOf(payload)) return drop("unsupported");
  const packets: IpPacket[] = [];
  for (let rest = payload; rest.length > 0; ) {
    const packet = packets.length < MAX_PACKED ? parseIp(rest) : drop("limit");
    if (packet.kind === "drop") return packet;
    packets.push(packet);
    rest = rest.subarray(packet.bytes.length);
  }
  return packets;
}
