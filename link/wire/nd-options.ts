/** The Neighbor Discovery options used on an AERO link. */
import { type Endpoint, readAddress, writeAddress } from "./address.ts";
import { type Drop, drop } from "./drop.ts";
import {
  buildPreferences,
  type LinkRegistration,
  MAX_PREFERENCES,
  parsePreferences,
} from "./link-preference.ts";

/** A Target Link-Layer Address Option: draft-templin-aerolink-55 §3.4. */
export interface LinkLayerAddress extends LinkRegistration {
  /** A Client leaves it zero, for its Server to fill in. */
  readonly endpoint: Endpoint;
}

export interface NdOptions {
  readonly links?: readonly LinkLayerAddress[];
  /** Milliseconds since 1970. */
  readonly timestamp?: number;
  /** 6 bytes, or 8 more for each further unit. */
  readonly nonce?: Buffer;
  /** Ours: the generation of a Predirect's or Redirect's prefix, written by the sender's Server. */
  readonly generation?: number;
  /** Ours: a number that a Server draws when it starts, so that Clients notice a restart. */
  readonly session?: number;
  /** The start of the packet that caused a Predirect. Zero padding may follow it. */
  readonly redirected?: Buffer;
}

const UNIT = 8;
const TYPE = {
  targetLinkLayerAddress: 2, // RFC 4861 §4.6.1
  redirectedHeader: 4, // RFC 4861 §4.6.3
  timestamp: 13, // RFC 3971 §5.3.1
  nonce: 14, // RFC 3971 §5.3.2
  experiment: 253, // RFC 4727 §5.1.3
} as const;
const EXTENSIONS = [
  ["generation", 1],
  ["session", 2],
] as const;
const LINK_FIXED_BYTES = 24;
/** Ours: a nonce is echoed, and must leave room for the other options. */
const MAX_NONCE_BYTES = 62;
const TICKS_PER_SECOND = 0x10000;

type Draft = { -readonly [Name in keyof NdOptions]: NdOptions[Name] };

export function parseNdOptions(bytes: Buffer): { kind: "options"; options: NdOptions } | Drop {
  const options: Draft = {};
  for (let offset = 0; offset < bytes.length; ) {
    const size = (bytes[offset + 1] ?? 0) * UNIT;
    if (size === 0 || offset + size > bytes.length) return drop("malformed");
    if (!readOption(bytes.subarray(offset, offset + size), options)) return drop("malformed");
    offset += size;
  }
  return { kind: "options", options };
}

/** Returns false for a known option that is malformed. Unknown ones are skipped. */
function readOption(option: Buffer, into: Draft): boolean {
  switch (option[0]) {
    case TYPE.targetLinkLayerAddress: {
      const count = option.readUInt8(5);
      if (count === 0 || count > MAX_PREFERENCES || option.length < LINK_FIXED_BYTES + count) return false;
      const link = {
        linkId: option.readUInt8(4),
        preferences: parsePreferences(option.subarray(6, 6 + count)),
        endpoint: { port: option.readUInt16BE(6 + count), address: readAddress(option, 8 + count) },
      };
      into.links = [...(into.links ?? []), link];
      return true;
    }
    case TYPE.timestamp:
      if (option.length !== 2 * UNIT) return false;
      into.timestamp = Math.round(
        (option.readUIntBE(8, 6) + option.readUInt16BE(14) / TICKS_PER_SECOND) * 1000,
      );
      return true;
    case TYPE.nonce:
      into.nonce = option.subarray(2);
      return into.nonce.length <= MAX_NONCE_BYTES;
    case TYPE.redirectedHeader:
      into.redirected = option.subarray(UNIT);
      return true;
    case TYPE.experiment:
      for (const [name, code] of EXTENSIONS) if (option[2] === code) into[name] = option.readUInt32BE(4);
      return true;
    default:
      return true;
  }
}

/** The quoted packet comes last, and is cut so that the options take at most `maxBytes`. */
export function buildNdOptions(options: NdOptions, maxBytes: number): Buffer {
  const parts = (options.links ?? []).map(buildLink);
  if (options.timestamp !== undefined) parts.push(buildTimestamp(options.timestamp));
  if (options.nonce) parts.push(withBody(TYPE.nonce, 2, options.nonce));
  for (const [name, code] of EXTENSIONS) {
    const value = options[name];
    if (value === undefined) continue;
    const option = blank(TYPE.experiment, UNIT);
    option.writeUInt8(code, 2);
    option.writeUInt32BE(value, 4);
    parts.push(option);
  }
  const room = maxBytes - UNIT - parts.reduce((total, part) => total + part.length, 0);
  if (options.redirected && room > 0) {
    parts.push(withBody(TYPE.redirectedHeader, UNIT, options.redirected.subarray(0, room)));
  }
  return Buffer.concat(parts);
}

function blank(type: number, bytes: number): Buffer {
  const units = Math.ceil(bytes / UNIT);
  const option = Buffer.alloc(units * UNIT);
  option.set([type, units]);
  return option;
}

function withBody(type: number, offset: number, body: Buffer): Buffer {
  const option = blank(type, offset + body.length);
  body.copy(option, offset);
  return option;
}

function buildLink({ linkId, preferences, endpoint }: LinkLayerAddress): Buffer {
  const count = preferences.length;
  const option = blank(TYPE.targetLinkLayerAddress, LINK_FIXED_BYTES + count);
  option.set([linkId, count, ...buildPreferences(preferences)], 4);
  option.writeUInt16BE(endpoint.port, 6 + count);
  writeAddress(option, 8 + count, endpoint.address);
  return option;
}

function buildTimestamp(milliseconds: number): Buffer {
  const option = blank(TYPE.timestamp, 2 * UNIT);
  const seconds = Math.min(Math.floor(milliseconds / 1000), 2 ** 48 - 1);
  option.writeUIntBE(seconds, 8, 6);
  option.writeUInt16BE(Math.floor(((milliseconds % 1000) / 1000) * TICKS_PER_SECOND), 14);
  return option;
}
