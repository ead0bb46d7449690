/** The Neighbor Discovery options used on an AERO link. */

import { type Drop, drop } from "../drop.ts";
import { addressBytes, type Endpoint, readAddress, writeAddress } from "../ip/address.ts";
import type { Adaptation } from "../omni/adaptation.ts";
import type { Infrastructure } from "../omni/options/multilink.ts";
import {
  buildPreferences,
  type LinkRegistration,
  MAX_PREFERENCES,
  parsePreferences,
} from "./link-preference.ts";
import {
  buildRouteInformation,
  parseRouteInformation,
  ROUTE_INFORMATION,
  type RouteInformation,
} from "./route-information.ts";

/** A Source or Target Link-Layer Address Option: draft-templin-aerolink-55 §3.4. */
export interface LinkLayerAddress extends LinkRegistration {
  /** In a Predirect or Redirect, the sender's Server writes where it sees the Client. */
  readonly endpoint: Endpoint;
  /** On an OMNI link, that Server names itself too. */
  readonly server?: Infrastructure;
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
  /** Ours: the peer cluster that a Predirect or Redirect came from, written by the Relay that took it in. */
  readonly clusterId?: number;
  /**
   * Ours: the ID of the node that holds a Predirect's or Redirect's prefix, as 32 hex digits. Its Server
   * writes it.
   */
  readonly nodeId?: string;
  /** Ours: that node's `Credential`, which its Server writes too. */
  readonly credential?: Buffer;
  /** Ours: what a neighbor needs in order to start a WireGuard session with that node. */
  readonly introduction?: Buffer;
  /** Ours: the list of bare-sources.ts. */
  readonly bareSources?: Buffer;
  /** Ours: a step of the key agreement between the sender and the receiver. */
  readonly agreement?: Buffer;
  /** Ours: where the probe that this answers came from, and whether data from there is taken as the prober's. */
  readonly observed?: { readonly endpoint: Endpoint; readonly known: boolean };
  /** Ours: how long ago the answerer last got data on this path. Only a Client that takes forms says it. */
  readonly quietMs?: number;
  /** The start of the packet that caused a Predirect. Zero padding may follow it. */
  readonly redirected?: Buffer;
  /** At most `MAX_ROUTES`. Any more are ignored. */
  readonly routes?: readonly RouteInformation[];
  /** These two are only of an OMNI link. */
  readonly adaptation?: Adaptation;
  /** The id of a Server that the sender has used as the receiver's Hub, and that no longer answers. */
  readonly failedHub?: number;
}

/** Ours: as many prefixes as a pod is likely to have. */
export const MAX_ROUTES = 4;
const UNIT = 8;
const TYPE = {
  sourceLinkLayerAddress: 1, // RFC 4861 §4.6.1
  targetLinkLayerAddress: 2, // RFC 4861 §4.6.1
  redirectedHeader: 4, // RFC 4861 §4.6.3
  timestamp: 13, // RFC 3971 §5.3.1
  nonce: 14, // RFC 3971 §5.3.2
  experiment: 253, // RFC 4727 §5.1.3
} as const;
const EXTENSIONS = [
  ["generation", 1],
  ["session", 2],
  ["clusterId", 3],
  ["quietMs", 17],
] as const;
const CODE = {
  nodeId: 4,
  observed: 5,
  credential: 6,
  introduction: 7,
  agreement: 16,
  bareSources: 32,
} as const;
const OPAQUE = ["credential", "introduction", "agreement", "bareSources"] as const;
const OPAQUE_FIXED_BYTES = 6;
const MAX_OPAQUE_BYTES = 256;
const LINK_FIXED_BYTES = 24;
/** Ours: a nonce is echoed, and must leave room for the other options. */
const MAX_NONCE_BYTES = 62;
const TICKS_PER_SECOND = 0x10000;

type Draft = { -readonly [Name in keyof NdOptions]: NdOptions[Name] };

export function parseNdOptions(bytes: Buffer): { kind: "options"; options: NdOptions } | Drop {
  const options: Draft = {};
  const isSound = splitNdOptions(bytes)?.every((option) => readOption(option, options));
  return isSound ? { kind: "options", options } : drop("malformed");
}

/** Nothing if an option is empty or runs past the end. */
export function splitNdOptions(bytes: Buffer): Buffer[] | undefined {
  const options: Buffer[] = [];
  for (let offset = 0; offset < bytes.length; ) {
    const size = (bytes[offset + 1] ?? 0) * UNIT;
    if (size === 0 || offset + size > bytes.length) return undefined;
    options.push(bytes.subarray(offset, offset + size));
    offset += size;
  }
  return options;
}

/** Returns false for a known option that is malformed. Unknown ones are skipped. */
function readOption(option: Buffer, into: Draft): boolean {
  switch (option[0]) {
    case TYPE.sourceLinkLayerAddress:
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
    case ROUTE_INFORMATION: {
      const route = parseRouteInformation(option);
      if (route) into.routes = [...(into.routes ?? []), route].slice(0, MAX_ROUTES);
      return true;
    }
    case TYPE.experiment:
      return readExtension(option, into);
    default:
      return true;
  }
}

function readExtension(option: Buffer, into: Draft): boolean {
  const code = option[2];
  for (const [name, known] of EXTENSIONS) if (code === known) into[name] = option.readUInt32BE(4);
  if (code === CODE.nodeId || code === CODE.observed) {
    if (option.length !== 3 * UNIT) return false;
    const endpoint = { port: option.readUInt16BE(6), address: readAddress(option, UNIT) };
    if (code === CODE.nodeId) into.nodeId = option.toString("hex", UNIT);
    else into.observed = { endpoint, known: option[3] === 1 };
  }
  const name = OPAQUE.find((each) => CODE[each] === code);
  if (!name) return true;
  const length = option.readUInt16BE(4);
  into[name] = option.subarray(OPAQUE_FIXED_BYTES, OPAQUE_FIXED_BYTES + length);
  return length <= MAX_OPAQUE_BYTES && into[name].length === length;
}

/** The quoted packet comes last. It is cut, and then links are left out, so that the options take at most `maxBytes`. */
export function buildNdOptions(
  options: NdOptions,
  maxBytes: number,
  linksAre: "source" | "target" = "target",
): Buffer {
  const parts: Buffer[] = [];
  if (options.timestamp !== undefined) parts.push(buildTimestamp(options.timestamp));
  if (options.nonce) parts.push(withBody(TYPE.nonce, 2, options.nonce));
  for (const [name, code] of EXTENSIONS) {
    const value = options[name];
    if (value === undefined) continue;
    const option = blankOption(TYPE.experiment, UNIT);
    option.writeUInt8(code, 2);
    option.writeUInt32BE(value, 4);
    parts.push(option);
  }
  parts.push(
    ...buildExtensions(options),
    ...(options.routes ?? []).map((route) => buildRouteInformation(route)),
  );
  const left = (): number => maxBytes - parts.reduce((total, part) => total + part.length, 0);
  let place = 0;
  for (const link of options.links ?? []) {
    const option = buildLink(TYPE[`${linksAre}LinkLayerAddress`], link);
    if (option.length <= left()) parts.splice(place++, 0, option);
  }
  const room = left() - UNIT;
  if (options.redirected && room > 0) {
    parts.push(withBody(TYPE.redirectedHeader, UNIT, options.redirected.subarray(0, room)));
  }
  return Buffer.concat(parts);
}

function buildExtensions(options: NdOptions): Buffer[] {
  const { nodeId, observed } = options;
  const parts: Buffer[] = [];
  const add = (code: number, offset: number, body: Buffer): Buffer => {
    const option = withBody(TYPE.experiment, offset, body);
    option.writeUInt8(code, 2);
    parts.push(option);
    return option;
  };
  if (nodeId !== undefined) add(CODE.nodeId, UNIT, Buffer.from(nodeId, "hex"));
  if (observed) {
    const option = add(CODE.observed, UNIT, addressBytes(observed.endpoint.address, 6));
    option.writeUInt8(Number(observed.known), 3);
    option.writeUInt16BE(observed.endpoint.port, 6);
  }
  for (const name of OPAQUE) {
    const body = options[name];
    if (body) add(CODE[name], OPAQUE_FIXED_BYTES, body).writeUInt16BE(body.length, 4);
  }
  return parts;
}

/** Of at least this many bytes, with its type and length filled in. */
export function blankOption(type: number, bytes: number): Buffer {
  const units = Math.ceil(bytes / UNIT);
  const option = Buffer.alloc(units * UNIT);
  option.set([type, units]);
  return option;
}

function withBody(type: number, offset: number, body: Buffer): Buffer {
  const option = blankOption(type, offset + body.length);
  body.copy(option, offset);
  return option;
}

function buildLink(type: number, { linkId, preferences, endpoint }: LinkLayerAddress): Buffer {
  const count = preferences.length;
  const option = blankOption(type, LINK_FIXED_BYTES + count);
  option.set([linkId, count, ...buildPreferences(preferences)], 4);
  option.writeUInt16BE(endpoint.port, 6 + count);
  writeAddress(option, 8 + count, endpoint.address);
  return option;
}

function buildTimestamp(milliseconds: number): Buffer {
  const option = blankOption(TYPE.timestamp, 2 * UNIT);
  const seconds = Math.min(Math.floor(milliseconds / 1000), 2 ** 48 - 1);
  option.writeUIntBE(seconds, 8, 6);
  option.writeUInt16BE(Math.floor(((milliseconds % 1000) / 1000) * TICKS_PER_SECOND), 14);
  return option;
}
