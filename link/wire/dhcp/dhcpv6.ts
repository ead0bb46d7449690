/**
 * A Client gets each pod's prefixes from a Server by DHCPv6 prefix delegation. These are its messages: RFC
 * 3315 and RFC 3633, as draft-templin-aerolink-55 §3.15 uses them.
 */

import { type Drop, drop } from "../drop.ts";
import type { Addresses } from "../ip/address.ts";
import { type Address, addressBytes, type Endpoint, type Prefix, readAddress } from "../ip/address.ts";
import { buildIp, type IpPacket, PROTOCOL } from "../ip/ip.ts";
import { buildUdp, parseUdp } from "../ip/udp.ts";
import { buildOption, type Option, parseOptions, uint16, uint32 } from "../tlv.ts";
import { AERO_ENTERPRISE, type AeroOptions, buildAeroOptions, parseAeroOptions } from "./dhcpv6-aero.ts";

export const ALL_DHCP_SERVERS: Address = (0xff02n << 112n) | 0x10002n; // ff02::1:2
export const STATUS = { success: 0, unspecFail: 1, noBinding: 3, noPrefixAvail: 6 } as const;
const MAX_STATUS_TEXT_BYTES = 512; // Ours: keeps a Reply in one packet.

const TYPES = { solicit: 1, advertise: 2, request: 3, renew: 5, rebind: 6, reply: 7, release: 8 } as const;
const OPTION = {
  clientId: 1,
  serverId: 2,
  elapsedTime: 8,
  status: 13,
  rapidCommit: 14,
  vendor: 17,
  association: 25,
  prefix: 26,
} as const;
const PORT = { client: 546, server: 547 } as const;
const DUID_ENTERPRISE = 2; // RFC 3315 §9.3
// Longer than RFC 3315 suggests, because the outer header inherits it and must cross the underlay.
const HOP_LIMIT = 255;

export type DhcpType = keyof typeof TYPES;

export interface Status {
  readonly code: number;
  readonly text: string;
}

/** An IA Prefix option. IPv4 is mapped. A hint has an unspecified address. */
export interface LeasedPrefix {
  readonly prefix: Prefix;
  readonly preferredSeconds: number;
  readonly validSeconds: number;
}

/** An IA_PD option. */
export interface Association {
  readonly id: number;
  readonly renewSeconds: number;
  readonly rebindSeconds: number;
  readonly prefixes: readonly LeasedPrefix[];
  readonly status?: Status;
}

export interface DhcpMessage extends Addresses {
  readonly kind: "dhcp";
  readonly type: DhcpType;
  readonly transaction: number;
  readonly clientId: Buffer;
  readonly serverId?: Buffer;
  /** Hundredths of a second since the exchange began. */
  readonly elapsed?: number;
  readonly rapidCommit?: boolean;
  readonly status?: Status;
  readonly associations: readonly Association[];
  readonly aero: AeroOptions;
  /** On an AERO link: the type of the option in which it rides inside an RS or RA. Unset: it goes in UDP. */
  readonly optionType?: number;
  /** On an OMNI link: the Client whose message a first-hop Server is passing on to a Hub. */
  readonly proxiedFor?: { readonly nodeId: string; readonly proven: boolean; readonly from: Endpoint };
}

/** A message with no IP and UDP headers, as a relay agent carries it. */
export type DhcpBody = Omit<DhcpMessage, "source" | "destination">;

const DUID_START = Buffer.concat([uint16(DUID_ENTERPRISE), uint32(AERO_ENTERPRISE)]);

export function buildDuid(identifier: Buffer): Buffer {
  return Buffer.concat([DUID_START, identifier]);
}

/** The inverse of `buildDuid`; nothing for any other kind of DUID. */
export function duidIdentifier(duid: Buffer): Buffer | undefined {
  return duid.subarray(0, DUID_START.length).equals(DUID_START)
    ? duid.subarray(DUID_START.length)
    : undefined;
}

export function isFromServer(type: DhcpType): boolean {
  return type === "advertise" || type === "reply";
}

export function parseDhcp(packet: IpPacket): DhcpMessage | Drop {
  const udp = parseUdp(packet);
  if (udp.kind === "drop") return udp;
  const type = typeOf(udp.payload);
  if (!type || udp.destinationPort !== (isFromServer(type) ? PORT.client : PORT.server))
    return drop("unsupported");
  const body = parseDhcpBody(udp.payload);
  return body.kind === "drop" ? body : { ...body, source: packet.source, destination: packet.destination };
}

function typeOf(bytes: Buffer): DhcpType | undefined {
  return (Object.keys(TYPES) as DhcpType[]).find((name) => TYPES[name] === bytes[0]);
}

export function parseDhcpBody(bytes: Buffer): DhcpBody | Drop {
  const type = typeOf(bytes);
  if (!type) return drop("unsupported");
  const options = parseOptions(bytes.subarray(4));
  const clientId = options && first(options, OPTION.clientId);
  if (!options || !clientId) return drop("malformed");
  const associations = parseEach(options, OPTION.association, parseAssociation);
  const vendor = parseEach(options, OPTION.vendor, parseVendor);
  const aero = vendor && parseAeroOptions(vendor.flat());
  const statuses = parseEach(options, OPTION.status, parseStatus);
  if (!associations || !aero || !statuses) return drop("malformed");

  const elapsed = first(options, OPTION.elapsedTime);
  return {
    kind: "dhcp",
    type,
    transaction: bytes.readUIntBE(1, 3),
    clientId,
    serverId: first(options, OPTION.serverId),
    elapsed: elapsed?.length === 2 ? elapsed.readUInt16BE(0) : undefined,
    rapidCommit: first(options, OPTION.rapidCommit) !== undefined,
    status: statuses[0],
    associations,
    aero,
  };
}

function first(options: readonly Option[], code: number): Buffer | undefined {
  return options.find((option) => option.code === code)?.data;
}

/** Every option of one code, or nothing if any is malformed. */
function parseEach<T>(
  options: readonly Option[],
  code: number,
  parse: (data: Buffer) => T | undefined,
): T[] | undefined {
  const values = options.filter((option) => option.code === code).map(({ data }) => parse(data));
  return values.every((value) => value !== undefined) ? values : undefined;
}

function parseVendor(data: Buffer): Option[] | undefined {
  if (data.length < 4) return undefined;
  return data.readUInt32BE(0) === AERO_ENTERPRISE ? parseOptions(data.subarray(4)) : [];
}

function parseStatus(data: Buffer): Status | undefined {
  if (data.length < 2) return undefined;
  return { code: data.readUInt16BE(0), text: data.toString("utf8", 2, 2 + MAX_STATUS_TEXT_BYTES) };
}

function parseAssociation(data: Buffer): Association | undefined {
  const options = data.length >= 12 ? parseOptions(data.subarray(12)) : undefined;
  const prefixes = options && parseEach(options, OPTION.prefix, parseLeasedPrefix);
  const statuses = options && parseEach(options, OPTION.status, parseStatus);
  if (!prefixes || !statuses) return undefined;
  return {
    id: data.readUInt32BE(0),
    renewSeconds: data.readUInt32BE(4),
    rebindSeconds: data.readUInt32BE(8),
    prefixes,
    status: statuses[0],
  };
}

function parseLeasedPrefix(data: Buffer): LeasedPrefix | undefined {
  if (data.length < 25) return undefined;
  const prefix = { length: data.readUInt8(8), address: readAddress(data, 9) };
  if (prefix.length > 128 || BigInt.asUintN(128 - prefix.length, prefix.address) !== 0n) return undefined;
  return { prefix, preferredSeconds: data.readUInt32BE(0), validSeconds: data.readUInt32BE(4) };
}

export function buildDhcpBody(message: DhcpBody): Buffer {
  const parts = [
    uint32(TYPES[message.type] * 2 ** 24 + message.transaction),
    buildOption(OPTION.clientId, message.clientId),
  ];
  if (message.serverId) parts.push(buildOption(OPTION.serverId, message.serverId));
  if (message.elapsed !== undefined)
    parts.push(buildOption(OPTION.elapsedTime, uint16(Math.min(message.elapsed, 0xffff))));
  if (message.rapidCommit) parts.push(buildOption(OPTION.rapidCommit));
  parts.push(...buildStatus(message.status), ...message.associations.map(buildAssociation));
  const subOptions = buildAeroOptions(message.aero);
  if (subOptions.length > 0) parts.push(buildOption(OPTION.vendor, uint32(AERO_ENTERPRISE), ...subOptions));
  return Buffer.concat(parts);
}

/** A whole IPv6 packet. */
export function buildDhcp(message: DhcpMessage): Buffer {
  const { source, destination } = message;
  const header = { family: 6, source, destination, protocol: PROTOCOL.udp } as const;
  const [sourcePort, destinationPort] = isFromServer(message.type)
    ? [PORT.server, PORT.client]
    : [PORT.client, PORT.server];
  const udp = buildUdp(header, { sourcePort, destinationPort, payload: buildDhcpBody(message) });
  return buildIp({ ...header, hopLimit: HOP_LIMIT, trafficClass: 0 }, udp);
}

function buildStatus(status: Status | undefined): Buffer[] {
  if (!status) return [];
  const text = Buffer.alloc(MAX_STATUS_TEXT_BYTES);
  // `write` stops before a character that does not fit.
  return [buildOption(OPTION.status, uint16(status.code), text.subarray(0, text.write(status.text)))];
}

function buildAssociation({ id, renewSeconds, rebindSeconds, prefixes, status }: Association): Buffer {
  const nested = prefixes.map(({ prefix, preferredSeconds, validSeconds }) =>
    buildOption(
      OPTION.prefix,
      uint32(preferredSeconds),
      uint32(validSeconds),
      Buffer.from([prefix.length]),
      addressBytes(prefix.address, 6),
    ),
  );
  const fixed = [id, renewSeconds, rebindSeconds].map(uint32);
  return buildOption(OPTION.association, ...fixed, ...nested, ...buildStatus(status));
}
