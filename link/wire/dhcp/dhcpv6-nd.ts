/**
 * A DHCPv6 message can travel as an option of a Router Solicitation or Advertisement, in place of UDP. Its
 * prefixes are then repeated in Prefix Information options with the X flag (draft-templin-6man-dhcpv6-ndopt-06
 * §2 and §3).
 */

import { type Drop, drop } from "../drop.ts";
import { familyOf } from "../ip/address.ts";
import { icmpChecksum, inIcmpv6 } from "../ip/icmp.ts";
import type { IpPacket } from "../ip/ip.ts";
import { splitNdOptions } from "../nd/nd-options.ts";
import {
  blankDiscovery,
  buildPrefixInformation,
  DISCOVERY,
  discoveryKindOf,
} from "../nd/router-discovery.ts";
import { ALL_ROUTERS } from "../omni/address.ts";
import { ALL_DHCP_SERVERS, buildDhcpBody, type DhcpMessage, isFromServer, parseDhcpBody } from "./dhcpv6.ts";

export const DHCP_OPTION_TYPE = 254; // RFC 4727 §5.1.3
/** The X flag. RFC 9762 has since given the bit another meaning, so no ordinary host must see it. */
const EXCLUSIVE = 0x10;
const HEADER_BYTES = 4;
const UNIT = 8;
/** Ours, to keep the message in one packet. The DHCPv6 message has all of the prefixes in any case. */
const MAX_EXCLUSIVE_PREFIXES = 2;
const ROUTER_SECONDS = 1800; // RFC 4861 §6.2.1

export function buildDhcpOption(type: number, message: Buffer): Buffer {
  const units = Math.ceil((HEADER_BYTES + message.length) / UNIT);
  const padding = units * UNIT - HEADER_BYTES - message.length;
  return Buffer.concat([Buffer.of(type, units, padding << 5, 0), message], units * UNIT);
}

/** A whole IPv6 packet: an RS for a Client's message, and an RA for a Server's. */
export function buildDhcpInDiscovery(message: DhcpMessage, optionType: number): Buffer {
  const isAnswer = isFromServer(message.type);
  const start = blankDiscovery(isAnswer ? "advertisement" : "solicitation");
  if (isAnswer) start.writeUInt16BE(ROUTER_SECONDS, 6);
  const exclusive = message.associations
    .flatMap(({ prefixes }) => prefixes)
    .filter(({ prefix }) => familyOf(prefix.address) === 6)
    .slice(0, MAX_EXCLUSIVE_PREFIXES)
    .map((leased) => buildPrefixInformation(leased, EXCLUSIVE));
  const bytes = Buffer.concat([start, buildDhcpOption(optionType, buildDhcpBody(message)), ...exclusive]);
  return inIcmpv6(
    bytes,
    message.source,
    message.destination === ALL_DHCP_SERVERS ? ALL_ROUTERS : message.destination,
  );
}

/** Nothing unless it is an RS or an RA. */
export function parseDhcpInDiscovery(packet: IpPacket, optionType: number): DhcpMessage | Drop | undefined {
  const { payload, source, destination } = packet;
  const kind = discoveryKindOf(payload);
  if (!kind) return undefined;
  if (icmpChecksum(packet, payload) !== 0) return drop("bad_checksum");
  const options = splitNdOptions(payload.subarray(DISCOVERY[kind].bytes));
  const option = options?.find(([type]) => type === optionType);
  if (!option) return drop(options ? "unsupported" : "malformed");
  const body = parseDhcpBody(option.subarray(HEADER_BYTES, option.length - (option.readUInt8(2) >> 5)));
  if (body.kind === "drop") return body;
  if (isFromServer(body.type) !== (kind === "advertisement")) return drop("malformed");
  return {
    ...body,
    source,
    destination: destination === ALL_ROUTERS ? ALL_DHCP_SERVERS : destination,
    optionType,
  };
}
