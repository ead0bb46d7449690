/** Writes and checks the GUE fields that protect a packet: draft-ietf-intarea-gue-extensions-02 §4 and §8 to §10, in the order of §11. */
import { createHmac, timingSafeEqual } from "node:crypto";
import { crc32 } from "node:zlib";
import type { DropReason } from "../../drop.ts";
import { addressBytes } from "../../ip/address.ts";
import { checksum, sum } from "../../ip/checksum.ts";
import type { Ends } from "../codec.ts";
import type { EncapsulationConfig } from "../config.ts";
import type { GueHeader } from "./gue-header.ts";

export const HMAC_FIELD_BYTES = 40;
const HMAC = { keyId: 0, offset: 4, length: 6, value: 8 } as const;
/** In the checksum's field, and in both kinds of CRC's. */
const COVERAGE_AT = 2;
const DEFAULT_KEY_ID = 1;

/** Fills in those fields that the header has. Each covers all of the payload. */
export function addChecks(
  header: GueHeader,
  payload: Buffer,
  ends: Ends,
  { gue, secret }: EncapsulationConfig,
): void {
  const { security, natChecksum, checksum: plain, crc } = header.fields;
  for (const field of [plain, crc]) field?.writeUInt16BE(payload.length, COVERAGE_AT);
  natChecksum?.writeUInt16BE(checksum(addressesOf(ends)));
  if (security && secret && gue?.security === "cookie") secret.copy(security);
  else if (security && secret) {
    security.writeUInt32BE(gue?.keyId ?? DEFAULT_KEY_ID, HMAC.keyId);
    security.writeUInt16BE(payload.length, HMAC.length);
    hmacOf(header, security, payload, ends, secret).copy(security, HMAC.value);
  }
  plain?.writeUInt16BE(checksumOf(header, payload, ends));
  if (crc) crcOf(header, payload, crc).copy(crcValue(crc));
}

/** Nothing if all is well. A field that the settings ask for must be there. It zeroes each value that it has checked. */
export function runChecks(
  header: GueHeader,
  payload: Buffer,
  ends: Ends,
  settings: EncapsulationConfig,
): DropReason | undefined {
  const { natChecksum, checksum: plain, crc } = header.fields;
  const { gue = {} } = settings;
  if ((gue.crc && !crc) || (gue.checksum && !plain) || (gue.natChecksum && !natChecksum))
    return "bad_checksum";
  if ([plain, crc].some((field) => field && field.readUInt16BE(COVERAGE_AT) > payload.length))
    return "malformed";
  const covered = (field: Buffer): Buffer => payload.subarray(0, field.readUInt16BE(COVERAGE_AT));
  if (crc) {
    const stated = Buffer.from(crcValue(crc));
    crcValue(crc).fill(0);
    if (!stated.equals(crcOf(header, covered(crc), crc))) return "bad_checksum";
  }
  if (plain && checksumOf(header, covered(plain), ends) !== 0) return "bad_checksum";
  plain?.writeUInt16BE(0);
  // §9 has the receiver mend an inner checksum by the difference. An IP packet's do not cover the outer
  // addresses, so a difference only shows that the packet has been translated.
  if (gue.natChecksum && natChecksum && checksum(addressesOf(ends), natChecksum.readUInt16BE(0)) !== 0)
    return "bad_checksum";
  return checkSecurity(header, payload, ends, settings);
}

function checkSecurity(
  header: GueHeader,
  payload: Buffer,
  ends: Ends,
  { gue, secret }: EncapsulationConfig,
): DropReason | undefined {
  const { security } = header.fields;
  if (!gue?.security || !secret) return security && "unsupported";
  if (gue.security === "cookie")
    return security?.length === secret.length && timingSafeEqual(security, secret) ? undefined : "bad_key";
  if (security?.length !== HMAC_FIELD_BYTES) return "unsigned";
  if (security.readUInt32BE(HMAC.keyId) !== (gue.keyId ?? DEFAULT_KEY_ID)) return "bad_key";
  // The range is outside what is signed, so any less than all would let a payload be added to.
  if (security.readUInt16BE(HMAC.offset) !== 0 || security.readUInt16BE(HMAC.length) !== payload.length)
    return "bad_signature";
  const expected = hmacOf(header, security, payload, ends, secret);
  return timingSafeEqual(expected, security.subarray(HMAC.value)) ? undefined : "bad_signature";
}

function hmacOf({ bytes }: GueHeader, field: Buffer, payload: Buffer, ends: Ends, key: Buffer): Buffer {
  const at = field.byteOffset - bytes.byteOffset;
  const parts = [addressesOf(ends), bytes.subarray(0, at), bytes.subarray(at + field.length), payload];
  return parts.reduce((hmac, part) => hmac.update(part), createHmac("sha256", key)).digest();
}

function checksumOf({ bytes }: GueHeader, covered: Buffer, ends: Ends): number {
  return checksum(covered, sum(bytes, sum(addressesOf(ends), ends.from.port + ends.to.port)));
}

function addressesOf({ from, to }: Ends): Buffer {
  return Buffer.concat([addressBytes(from.address), addressBytes(to.address)]);
}

function crcValue(field: Buffer): Buffer {
  return field.length === 4 ? field.subarray(0, 2) : field.subarray(4);
}

function crcOf({ bytes }: GueHeader, covered: Buffer, field: Buffer): Buffer {
  const value = Buffer.alloc(crcValue(field).length);
  const padded = Math.ceil(covered.length / value.length) * value.length;
  const input = Buffer.concat([bytes, covered], bytes.length + padded);
  value.writeUIntBE(value.length === 2 ? crc16(input) : crc32(input), 0, value.length);
  return value;
}

/** CRC-16/CCITT-FALSE. */
function crc16(bytes: Buffer): number {
  let crc = 0xffff;
  for (const byte of bytes) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  return crc;
}
