/**
 * Interface Attributes (§12.2.3) describe one of a node's underlays. Multilink Forwarding Parameters (§12.2.4)
 * set up the forwarding vector between two nodes.
 */
import { type Address, addressBytes, type Family, readAddress } from "../../ip/address.ts";
import { uint32 } from "../../tlv.ts";
import { isIpv6 } from "../address.ts";
import { buildSynchronization, parseSynchronization, type Synchronization } from "./option.ts";

/** A Proxy/Server or a Bridge. Zeros if it is not given. */
export interface Infrastructure {
  readonly id: number;
  readonly address: Address;
}

export interface InterfaceAttributes {
  /** The omIndex: 1 to 255, or 0 for none. */
  readonly index: number;
  readonly type: number;
  readonly provider: number;
  /** 0 down, and otherwise from 1 to 15, the best. */
  readonly metric: number;
  /** FMT-Forward and FMT-Mode. */
  readonly forward: boolean;
  readonly mode: boolean;
  /** The SRT: how many bits of the MSID name the segment. */
  readonly segmentBits: number;
  readonly server: Infrastructure;
}

export interface Segment extends InterfaceAttributes {
  readonly bridge: Infrastructure;
}

export const JOB = { initialize: 0, build: 1, followA: 2, followB: 3 } as const;

export interface ForwardingParameters {
  readonly job: number;
  readonly a: number;
  readonly b: number;
  /** Five MFVIs. */
  readonly indexes: readonly number[];
  readonly tunnel: Synchronization;
  /** The first-hop and the last-hop segment. Jobs 0 and 1 have them. */
  readonly segments: readonly Segment[];
}

export const NOWHERE: Infrastructure = { id: 0, address: 0n };

const FMT = { forward: 0x80, mode: 0x40, ipv6: 0x20, segmentBits: 0x1f } as const;
const FIXED_BYTES = { attributes: 9, parameters: 33 } as const;
const SEGMENT_BYTES = 45;
const MAX_INDEXES = 5;

/** Addresses and ports are sent with every bit inverted, so that no NAT rewrites them (RFC 4380 §4). */
export function inverted(bytes: Buffer): Buffer {
  return Buffer.from(bytes.map((byte) => ~byte));
}

export function parseInterfaceAttributes(data: Buffer): InterfaceAttributes | undefined {
  const addressLength = data.length - FIXED_BYTES.attributes;
  if (addressLength !== 4 && addressLength !== 16) return undefined;
  const format = data.readUInt8(4);
  return {
    index: data.readUInt8(0),
    type: data.readUInt8(1),
    provider: data.readUInt8(2),
    metric: data.readUInt8(3) >> 4,
    forward: (format & FMT.forward) !== 0,
    mode: (format & FMT.mode) !== 0,
    segmentBits: format & FMT.segmentBits,
    server: parseInfrastructure(data.subarray(5)),
  };
}

/** With `wide`, as in an RS or RA, an IPv4 address is mapped. */
export function buildInterfaceAttributes(attributes: InterfaceAttributes, wide: boolean): Buffer {
  const { index, type, provider, metric, forward, mode, segmentBits, server } = attributes;
  const ipv6 = isIpv6(server.address) && server.address !== 0n;
  const format = (forward ? FMT.forward : 0) | (mode ? FMT.mode : 0) | (ipv6 ? FMT.ipv6 : 0) | segmentBits;
  const fixed = Buffer.of(index, type, provider, metric << 4, format);
  return Buffer.concat([fixed, buildInfrastructure(server, wide || ipv6 ? 6 : 4)]);
}

export function parseForwardingParameters(data: Buffer): ForwardingParameters | undefined {
  const first = data[0] ?? 0;
  const [job, a, b] = [first >> 6, (first >> 3) & 7, first & 7];
  const count = job <= JOB.build ? 2 : 0;
  if (data.length !== FIXED_BYTES.parameters + count * SEGMENT_BYTES || Math.max(a, b) > MAX_INDEXES)
    return undefined;
  const segments = Array.from({ length: count }, (_, i) => {
    const block = data.subarray(FIXED_BYTES.parameters + i * SEGMENT_BYTES).subarray(0, SEGMENT_BYTES);
    const attributes = parseInterfaceAttributes(block.subarray(0, 25)) as InterfaceAttributes;
    return { ...attributes, bridge: parseInfrastructure(block.subarray(25)) };
  });
  const indexes = Array.from({ length: MAX_INDEXES }, (_, i) => data.readUInt32BE(1 + 4 * i));
  return { job, a, b, indexes, tunnel: parseSynchronization(data.subarray(1 + 4 * MAX_INDEXES)), segments };
}

export function buildForwardingParameters({
  job,
  a,
  b,
  indexes,
  tunnel,
  segments,
}: ForwardingParameters): Buffer {
  return Buffer.concat([
    Buffer.of((job << 6) | (a << 3) | b),
    Buffer.concat(indexes.map(uint32), 4 * MAX_INDEXES),
    buildSynchronization(tunnel),
    ...segments.flatMap((it) => [buildInterfaceAttributes(it, true), buildInfrastructure(it.bridge, 6)]),
  ]);
}

function parseInfrastructure(bytes: Buffer): Infrastructure {
  const address = inverted(bytes.subarray(4));
  const isGiven = address.some((byte) => byte !== 0);
  return {
    id: bytes.readUInt32BE(0),
    address: isGiven ? readAddress(address, 0, address.length === 4 ? 4 : 6) : 0n,
  };
}

function buildInfrastructure({ id, address }: Infrastructure, family: Family): Buffer {
  return Buffer.concat([uint32(id), inverted(addressBytes(address, family))]);
}
