/** This file parses and builds every sub-option of §12.2 but the padding, which option.ts handles. */
import { addressBytes, type Endpoint, readAddress } from "../../ip/address.ts";
import { uint16, uint32 } from "../../tlv.ts";
import { isIpv6 } from "../address.ts";
import {
  buildForwardingParameters,
  buildInterfaceAttributes,
  type ForwardingParameters,
  type InterfaceAttributes,
  inverted,
  parseForwardingParameters,
  parseInterfaceAttributes,
} from "./multilink.ts";
import type { RawSubOption } from "./option.ts";
import { buildWireSelector, parseWireSelector, type WireSelector } from "./traffic-selector.ts";

export interface FragmentReport {
  readonly identification: number;
  /** `ordinalBit(k)` is set if fragment k has arrived. */
  readonly bitmap: number;
}

export interface ReassemblyLimit {
  readonly bytes: number;
  readonly hard: boolean;
  /** The start of the first fragment that prompted it, from its OAL header on. It may be empty. */
  readonly fragment: Buffer;
}

/** A sub-option whose first byte, the tag, says what the rest is. */
export interface Tagged {
  readonly tag: number;
  readonly value: Buffer;
}

/** RFC 4380 §5.1.1. */
export interface Authentication {
  readonly clientId: Buffer;
  readonly value: Buffer;
  readonly nonce: Buffer;
  readonly confirmation: number;
}

interface Values {
  attributes: InterfaceAttributes;
  forwarding: ForwardingParameters;
  selector: WireSelector;
  coordinates: Tagged;
  dhcp: Buffer;
  hip: Buffer;
  pim: Buffer;
  limit: ReassemblyLimit;
  reports: readonly FragmentReport[];
  node: Tagged;
  error: Buffer;
  quic: Buffer;
  departure: { readonly firstHop: number; readonly hub: number };
  // Sub-Type Extensions.
  origin: Endpoint;
  authentication: Authentication;
  /** An RFC 6081 trailer, by its type. */
  trailer: Tagged;
  /** Ours, by the codes of extensions.ts. */
  experiment: Tagged;
}

export type SubOptionKind = keyof Values;
export type SubOption = {
  [K in SubOptionKind]: { readonly kind: K; readonly value: Values[K] };
}[SubOptionKind];

interface Codec<Value> {
  readonly type: number;
  /** The Extension-Type, which comes before the data. */
  readonly extension?: number;
  /** Nothing if the sub-option is to be ignored. */
  parse(data: Buffer): Value | undefined;
  /** `inRouterMessage`: it is for an RS or RA. */
  build(value: Value, inRouterMessage: boolean): Buffer;
}

export const REASSEMBLY_LIMITS = { least: 1500, most: 9180 } as const; // §12.2.10
export const NODE_ID = { uuid: 0, ipv6: 5 } as const; // §12.2.12

export const UUID_BYTES = 16;
const EXTENDED = 30;
const TEREDO = { origin4: 0, authentication: 1, origin6: 2 } as const;
const NONCE_BYTES = 8;
const REPORT_BYTES = 8;

const CODECS: { readonly [K in SubOptionKind]: Codec<Values[K]> } = {
  attributes: { type: 2, parse: parseInterfaceAttributes, build: buildInterfaceAttributes },
  forwarding: { type: 3, parse: parseForwardingParameters, build: buildForwardingParameters },
  selector: { type: 4, parse: parseWireSelector, build: buildWireSelector },
  coordinates: tagged(5),
  dhcp: opaque(6, 4),
  hip: opaque(7, 38),
  pim: opaque(8, 4),
  limit: {
    type: 9,
    parse(data) {
      const word = data.length >= 2 ? data.readUInt16BE(0) : 0;
      const limit = { bytes: word >> 1, hard: (word & 1) === 1, fragment: data.subarray(2) };
      return limit.bytes >= REASSEMBLY_LIMITS.least && limit.bytes <= REASSEMBLY_LIMITS.most
        ? limit
        : undefined;
    },
    build: ({ bytes, hard, fragment }) => Buffer.concat([uint16((bytes << 1) | Number(hard)), fragment]),
  },
  reports: {
    type: 10,
    parse: (data) =>
      data.length % REPORT_BYTES === 0
        ? Array.from({ length: data.length / REPORT_BYTES }, (_, i) => ({
            identification: data.readUInt32BE(i * REPORT_BYTES),
            bitmap: data.readUInt32BE(i * REPORT_BYTES + 4),
          }))
        : undefined,
    build: (reports) => Buffer.concat(reports.flatMap((it) => [it.identification, it.bitmap]).map(uint32)),
  },
  node: tagged(11),
  error: opaque(12, 8),
  quic: opaque(13, 0),
  departure: {
    type: 14,
    parse: (data) =>
      data.length === 8 ? { firstHop: data.readUInt32BE(0), hub: data.readUInt32BE(4) } : undefined,
    build: ({ firstHop, hub }) => Buffer.concat([firstHop, hub].map(uint32)),
  },
  origin: { type: EXTENDED, extension: 0, parse: parseOrigin, build: buildOrigin },
  authentication: {
    type: EXTENDED,
    extension: 0,
    parse: parseAuthentication,
    build: ({ clientId, value, nonce, confirmation }) => {
      const lengths = Buffer.of(TEREDO.authentication, clientId.length, value.length);
      return Buffer.concat([lengths, clientId, value, nonce, Buffer.of(confirmation)]);
    },
  },
  trailer: { ...tagged(EXTENDED), extension: 1 },
  experiment: { ...tagged(EXTENDED), extension: 253 },
};
const KINDS = Object.keys(CODECS) as SubOptionKind[];

export function ordinalBit(ordinal: number): number {
  return 0x8000_0000 >>> ordinal;
}

/** Returns nothing for a sub-option that is unknown or malformed. The rest of the message still counts. */
export function parseSubOption({ type, data }: RawSubOption): SubOption | undefined {
  for (const kind of KINDS) {
    const codec = CODECS[kind];
    if (codec.type !== type || (type === EXTENDED && codec.extension !== data[0])) continue;
    const value = codec.parse(type === EXTENDED ? data.subarray(1) : data);
    if (value !== undefined) return { kind, value } as SubOption;
  }
  return undefined;
}

export function buildSubOption({ kind, value }: SubOption, inRouterMessage = false): RawSubOption {
  const { type, extension, build } = CODECS[kind] as Codec<typeof value>;
  const data = build(value, inRouterMessage);
  return { type, data: extension === undefined ? data : Buffer.concat([Buffer.of(extension), data]) };
}

export function valuesOf<K extends SubOptionKind>(subOptions: readonly SubOption[], kind: K): Values[K][] {
  return subOptions.filter((it) => it.kind === kind).map(({ value }) => value as Values[K]);
}

/** Builds the Node Identification sub-option for a node ID. */
export function nodeIdSubOption(nodeId: string): SubOption {
  return { kind: "node", value: { tag: NODE_ID.uuid, value: Buffer.from(nodeId, "hex") } };
}

export function nodeIdIn(subOptions: readonly SubOption[]): string | undefined {
  return valuesOf(subOptions, "node")
    .find(({ tag, value }) => tag === NODE_ID.uuid && value.length === UUID_BYTES)
    ?.value.toString("hex");
}

function opaque(type: number, minBytes: number): Codec<Buffer> {
  return { type, parse: (data) => (data.length >= minBytes ? data : undefined), build: (data) => data };
}

function tagged(type: number): Codec<Tagged> {
  return {
    type,
    parse: (data) => (data.length > 0 ? { tag: data.readUInt8(0), value: data.subarray(1) } : undefined),
    build: ({ tag, value }) => Buffer.concat([Buffer.of(tag), value]),
  };
}

function parseOrigin(data: Buffer): Endpoint | undefined {
  const family = data[0] === TEREDO.origin4 ? 4 : data[0] === TEREDO.origin6 ? 6 : undefined;
  if (!family || data.length !== (family === 4 ? 7 : 19)) return undefined;
  const bytes = inverted(data.subarray(1));
  return { port: bytes.readUInt16BE(0), address: readAddress(bytes, 2, family) };
}

function buildOrigin({ address, port }: Endpoint): Buffer {
  const type = isIpv6(address) ? TEREDO.origin6 : TEREDO.origin4;
  return Buffer.concat([Buffer.of(type), inverted(uint16(port)), inverted(addressBytes(address))]);
}

function parseAuthentication(data: Buffer): Authentication | undefined {
  const [type, idLength = 0, valueLength = 0] = data;
  const nonceAt = 3 + idLength + valueLength;
  if (type !== TEREDO.authentication || data.length !== nonceAt + NONCE_BYTES + 1) return undefined;
  return {
    clientId: data.subarray(3, 3 + idLength),
    value: data.subarray(3 + idLength, nonceAt),
    nonce: data.subarray(nonceAt, -1),
    confirmation: data.readUInt8(data.length - 1),
  };
}
