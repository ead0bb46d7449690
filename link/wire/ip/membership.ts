/**
 * A pod reports the multicast groups that it wants, and its node queries for them, in IGMP (RFC 2236, RFC
 * 3376) or MLD (RFC 2710, RFC 3810). This file parses the reports and builds the queries.
 */

import { type Drop, drop } from "../drop.ts";
import { type Address, type Family, parseAddress, readAddress, unspecified } from "./address.ts";
import { icmpChecksum } from "./icmp.ts";
import { buildIp, IP_HEADER_BYTES, type IpPacket, PROTOCOL, writeIpChecksum } from "./ip.ts";
import { transportOf } from "./transport.ts";

/** `include` and `exclude` replace a host's filter for the group. `allow` and `block` amend it. */
export type FilterChange = "include" | "exclude" | "allow" | "block";

export interface GroupRecord {
  readonly group: Address;
  readonly change: FilterChange;
  readonly sources: readonly Address[];
}

export interface MembershipReport {
  readonly kind: "report";
  /** The older versions' reports are given as the records that mean the same. */
  readonly records: readonly GroupRecord[];
}

const IGMP = 2;
const HOP_BY_HOP = 0;
const FORMS = {
  4: { protocol: IGMP, query: 0x11, joins: [0x12, 0x16], leave: 0x17, report: 0x22, groupAt: 4, size: 4 },
  6: { protocol: PROTOCOL.icmpv6, query: 130, joins: [131], leave: 132, report: 143, groupAt: 8, size: 16 },
} as const;
/**
 * By record type, RFC 3376 §4.2.12. A host may split a long "is include" list over several records,
 * so that type only adds.
 */
const CHANGES = [undefined, "allow", "exclude", "include", "exclude", "allow", "block"] as const;
const REPORT_HEADER_BYTES = 8;
const RECORD_HEADER_BYTES = 4;

/** Nothing for a packet that is not IGMP or MLD. */
export function parseMembership(packet: IpPacket): MembershipReport | Drop | undefined {
  const { family } = packet;
  const form = FORMS[family];
  const transport = transportOf(packet);
  const bytes = transport?.protocol === form.protocol ? transport.bytes : undefined;
  const type = bytes?.[0];
  if (!bytes || type === undefined) return undefined;
  const joins = form.joins.some((join) => join === type);
  if (!joins && type !== form.leave && type !== form.report) {
    return family === 4 || type === form.query ? drop("unsupported") : undefined;
  }
  if (icmpChecksum(packet, bytes) !== 0) return drop("bad_checksum");
  if (type === form.report) return parseRecords(bytes, family);
  if (bytes.length < form.groupAt + form.size) return drop("malformed");
  const group = readAddress(bytes, form.groupAt, family);
  return { kind: "report", records: [{ group, change: joins ? "exclude" : "include", sources: [] }] };
}

function parseRecords(bytes: Buffer, family: Family): MembershipReport | Drop {
  const { size } = FORMS[family];
  if (bytes.length < REPORT_HEADER_BYTES) return drop("malformed");
  const records: GroupRecord[] = [];
  let offset = REPORT_HEADER_BYTES;
  for (let left = bytes.readUInt16BE(6); left > 0; left--) {
    if (offset + RECORD_HEADER_BYTES > bytes.length) return drop("malformed");
    const [start, count] = [offset + RECORD_HEADER_BYTES, bytes.readUInt16BE(offset + 2)];
    const change = CHANGES[bytes.readUInt8(offset)];
    offset = start + (1 + count) * size + 4 * bytes.readUInt8(offset + 1);
    if (offset > bytes.length) return drop("malformed");
    const at = (index: number): Address => readAddress(bytes, start + index * size, family);
    if (change)
      records.push({ group: at(0), change, sources: Array.from({ length: count }, (_, i) => at(i + 1)) });
  }
  return { kind: "report", records };
}

export const ALL_HOSTS: Readonly<Record<Family, Address>> = {
  4: parseAddress("224.0.0.1"),
  6: parseAddress("ff02::1"),
};
/** Hosts take an IGMP query from no address (RFC 4541 §2.1.1), but an MLD query only from a link-local one. */
const QUERIER = { 4: unspecified(4), 6: parseAddress("fe80::1") } as const;
const ROBUSTNESS = 2;
const ROUTER_ALERT = {
  4: Buffer.from([0x94, 4, 0, 0]), // RFC 2113
  6: Buffer.from([PROTOCOL.icmpv6, 0, 5, 2, 0, 0, 1, 0]), // RFC 2711, in a Hop-by-Hop header
} as const;

/** A general query of the latest version. Both times must be under 12.8 s and 128 s, the plain codes' range. */
export function buildQuery(family: Family, times: { responseMs: number; intervalMs: number }): Buffer {
  const { query, groupAt, size } = FORMS[family];
  const message = Buffer.alloc(groupAt + size + 4);
  message.writeUInt8(query, 0);
  if (family === 4) message.writeUInt8(times.responseMs / 100, 1);
  else message.writeUInt16BE(times.responseMs, 4);
  message.set([ROBUSTNESS, times.intervalMs / 1000], groupAt + size);
  const ends = { family, source: QUERIER[family], destination: ALL_HOSTS[family] };
  message.writeUInt16BE(icmpChecksum(ends, message), 2);

  const header = { ...ends, protocol: family === 4 ? IGMP : HOP_BY_HOP, hopLimit: 1, trafficClass: 0 };
  const packet = buildIp(header, Buffer.concat([ROUTER_ALERT[family], message]));
  if (family === 4) {
    packet.writeUInt8(0x40 | ((IP_HEADER_BYTES[4] + ROUTER_ALERT[4].length) / 4), 0);
    writeIpChecksum(packet, 4);
  }
  return packet;
}
