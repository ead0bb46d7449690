/** SEAL: the header and trailer of draft-templin-intarea-seal-42 §4.3, and its control messages, SCMP (§4.6). */
import { createHmac, timingSafeEqual } from "node:crypto";
import { type Drop, drop } from "../../drop.ts";
import { checksum } from "../../ip/checksum.ts";
import { fletcher } from "../../omni/oal/checksum.ts";
import { uint16, uint32 } from "../../tlv.ts";
import type { EncapsulationConfig } from "../config.ts";
import type { TunnelFormat } from "../format.ts";

export interface SealHeader {
  readonly version?: number;
  readonly control?: boolean;
  /** Asks for an acknowledgement. */
  readonly acknowledge?: boolean;
  readonly trailer?: boolean;
  readonly nextHeader: number;
  readonly prefixLength: number;
  readonly linkId: number;
  readonly level: number;
  readonly identification?: number;
}

export interface SealPacket extends SealHeader {
  readonly kind: "seal";
  readonly data: Buffer;
}

export const SCMP = { unreachable: 1, tooBig: 2, parameterProblem: 4 } as const;
const SIGNATURE_TRAILER_BYTES = 2;
/** Integrity checks, here and in the destination option, cover this many bytes. */
export const SIGNED_BYTES = 128;
const FLAG = { control: 0x20, acknowledge: 0x10, identification: 0x04, icv: 0x02, trailer: 0x01 } as const;
const WORD = 4;
const SCMP_HEADER_BYTES = 8;

/** Its port is experimental (RFC 4727 §6). */
export const SEAL: TunnelFormat = {
  port: 1021,
  ipProtocols: ({ seal }) => (seal?.protocolNumber === undefined ? undefined : [seal.protocolNumber]),
  secretKind: ({ seal }) => (seal?.integrity ? "key" : undefined),
};

/** The key of the integrity check, if there is to be one. */
export function sealKeyOf({ seal, secret }: EncapsulationConfig): Buffer | undefined {
  return seal?.integrity ? secret : undefined;
}

/** The size of a header that has an Identification, as all of ours do. */
export function sealHeaderBytes(config: EncapsulationConfig): number {
  return WORD * (sealKeyOf(config) ? 3 : 2);
}

/** The drafts name no algorithm: it is the start of HMAC-SHA-256, over bytes that have zeros in its place. */
export function signatureOf(bytes: Buffer, key: Buffer): Buffer {
  return createHmac("sha256", key).update(bytes.subarray(0, SIGNED_BYTES)).digest().subarray(0, WORD);
}

export function buildSeal(header: SealHeader, data: Buffer, key: Buffer | undefined): Buffer {
  const { version = 0, nextHeader, prefixLength, linkId, level, identification } = header;
  const present = { ...header, identification: identification !== undefined, icv: key !== undefined };
  const flags = (Object.keys(FLAG) as (keyof typeof FLAG)[]).reduce(
    (all, name) => all | (present[name] ? FLAG[name] : 0),
    0,
  );
  const start = [
    Buffer.of((version << 6) | flags, nextHeader, prefixLength, (linkId << 3) | level),
    ...(identification === undefined ? [] : [uint32(identification)]),
  ];
  const bytes = Buffer.concat([...start, ...(key ? [uint32(0)] : []), data]);
  const trailer = header.trailer ? [uint16(fletcher(bytes))] : [];
  if (key) signatureOf(bytes, key).copy(bytes, WORD * start.length);
  return Buffer.concat([bytes, ...trailer]);
}

/** With a key, the packet must have an ICV and an Identification. A version that is not 0 is for the caller to refuse. */
export function parseSeal(packet: Buffer, key: Buffer | undefined): SealPacket | Drop {
  const seal = parseQuotedSeal(packet);
  if (seal.kind === "drop") return seal;
  const hasIcv = (packet.readUInt8(0) & FLAG.icv) !== 0;
  if (key && (!hasIcv || seal.identification === undefined)) return drop("unsigned");
  const trailerBytes = seal.trailer ? SIGNATURE_TRAILER_BYTES : 0;
  if (seal.data.length < trailerBytes) return drop("malformed");

  const bytes = Buffer.from(packet.subarray(0, packet.length - trailerBytes));
  const dataAt = packet.length - seal.data.length;
  if (hasIcv) bytes.fill(0, dataAt - WORD, dataAt);
  if (key && !timingSafeEqual(signatureOf(bytes, key), packet.subarray(dataAt - WORD, dataAt)))
    return drop("bad_signature");
  if (seal.trailer && fletcher(bytes) !== packet.readUInt16BE(bytes.length)) return drop("bad_checksum");
  return { ...seal, data: bytes.subarray(dataAt) };
}

/** Makes no check that would fail if the packet were cut short. */
export function parseQuotedSeal(packet: Buffer): SealPacket | Drop {
  const [first = 0, nextHeader = 0, prefixLength = 0, last = 0] = packet;
  const has = (flag: keyof typeof FLAG): boolean => (first & FLAG[flag]) !== 0;
  const length = WORD * (1 + Number(has("identification")) + Number(has("icv")));
  if (packet.length < length) return drop("malformed");
  return {
    kind: "seal",
    ...{
      version: first >> 6,
      control: has("control"),
      acknowledge: has("acknowledge"),
      trailer: has("trailer"),
    },
    ...{ nextHeader, prefixLength, linkId: last >> 3, level: last & 7 },
    identification: has("identification") ? packet.readUInt32BE(WORD) : undefined,
    data: packet.subarray(length),
  };
}

/** `value` is the MTU, the pointer or 0. */
export function buildScmpError(type: number, value: number, quote: Buffer): Buffer {
  return withScmpChecksum(Buffer.concat([Buffer.of(type, 0, 0, 0), uint32(value), quote]));
}

/** An ICMPv6 message becomes an SCMP one by a checksum with no pseudo-header. */
export function withScmpChecksum(message: Buffer): Buffer {
  const bytes = Buffer.from(message).fill(0, 2, 4);
  bytes.writeUInt16BE(checksum(bytes), 2);
  return bytes;
}

export function parseScmp(
  bytes: Buffer,
): { kind: "scmp"; type: number; value: number; quote: Buffer } | Drop {
  if (bytes.length < SCMP_HEADER_BYTES) return drop("malformed");
  if (checksum(bytes) !== 0) return drop("bad_checksum");
  return {
    kind: "scmp",
    type: bytes.readUInt8(0),
    value: bytes.readUInt32BE(WORD),
    quote: bytes.subarray(SCMP_HEADER_BYTES),
  };
}
