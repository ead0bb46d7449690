/**
 * AERO uses IPv6 Neighbor Discovery (RFC 4861 §4) for two jobs. A Solicitation and its Advertisement probe a
 * path (draft-templin-aerolink-55 §3.18). A Predirect and its Redirect, which the Servers pass on, tell two
 * Clients where to reach each other directly (§3.17).
 */

import {
  embeddedAddress,
  isLinkLocal,
  LONGEST_PREFIX,
  PREFIX_SOLICITATION_ADDRESS,
} from "../aero/aero-address.ts";
import { type Drop, drop } from "../drop.ts";
import type { Addresses } from "../ip/address.ts";
import { type Address, familyOf, readAddress, unspecified, writeAddress } from "../ip/address.ts";
import { icmpChecksum, inIcmpv6, ON_LINK_HOP_LIMIT } from "../ip/icmp.ts";
import { IP_HEADER_BYTES, IPV6_MIN_MTU, type IpPacket } from "../ip/ip.ts";
import { buildNdOptions, type NdOptions, parseNdOptions } from "./nd-options.ts";

interface NdCommon extends Addresses {
  readonly target: Address;
  readonly options: NdOptions;
}

export interface Solicitation extends NdCommon {
  readonly kind: "solicitation";
}

export interface Advertisement extends NdCommon {
  readonly kind: "advertisement";
  readonly solicited: boolean;
}

export interface Redirection extends NdCommon {
  readonly kind: "predirect" | "redirect";
  /** Of the prefix that `target` embeds, in its own family's terms. */
  readonly prefixLength: number;
  /** The Destination Address field: the sender's end of the packet that caused the exchange. */
  readonly subject: Address;
}

export type NdMessage = Solicitation | Advertisement | Redirection;

export const ND_TYPES = { solicitation: 135, advertisement: 136, redirect: 137, predirect: 137 } as const;
const PREDIRECT_CODE = 1;
const FLAG = { router: 0x80, solicited: 0x40, override: 0x20 } as const;
const NEIGHBOR_BYTES = 24;
const REDIRECTION_BYTES = 40;

/** An advertisement that nobody asked for, to whichever neighbor gets it. */
export function unsolicitedFrom(source: Address, options: NdOptions): Advertisement {
  const ends = { source, destination: PREFIX_SOLICITATION_ADDRESS, target: source };
  return { kind: "advertisement", solicited: false, ...ends, options };
}

export function parseNd(packet: IpPacket): NdMessage | Drop {
  const { payload: bytes, source, destination } = packet;
  const [type, code] = bytes;
  const redirection = type === ND_TYPES.redirect;
  if (!redirection && type !== ND_TYPES.solicitation && type !== ND_TYPES.advertisement)
    return drop("unsupported");
  const fixedBytes = redirection ? REDIRECTION_BYTES : NEIGHBOR_BYTES;
  if (bytes.length < fixedBytes || packet.bytes.length > IPV6_MIN_MTU) return drop("malformed");
  if (icmpChecksum(packet, bytes) !== 0) return drop("bad_checksum");

  const target = readAddress(bytes, 8);
  const validCode = code === 0 || (redirection && code === PREDIRECT_CODE);
  const linkLocal = [source, destination, target].every(isLinkLocal);
  if (packet.hopLimit !== ON_LINK_HOP_LIMIT || !validCode || !linkLocal) return drop("malformed");
  const parsed = parseNdOptions(bytes.subarray(fixedBytes));
  if (parsed.kind === "drop") return parsed;

  const common = { source, destination, target, options: parsed.options };
  if (type === ND_TYPES.solicitation) return { kind: "solicitation", ...common };
  if (redirection) return parseRedirection(bytes, common);
  return { kind: "advertisement", solicited: (bytes.readUInt8(4) & FLAG.solicited) !== 0, ...common };
}

function parseRedirection(bytes: Buffer, common: NdCommon): Redirection | Drop {
  const ipv4 = familyOf(embeddedAddress(common.target)) === 4;
  const prefixLength = bytes.readUInt8(7);
  if (prefixLength > LONGEST_PREFIX[ipv4 ? 4 : 6]) return drop("malformed");
  return {
    kind: bytes[1] === PREDIRECT_CODE ? "predirect" : "redirect",
    prefixLength,
    // IPv4 comes as ::a.b.c.d or mapped; the last four bytes are the same in both.
    subject: ipv4 ? readAddress(bytes, 36, 4) : readAddress(bytes, 24),
    ...common,
  };
}

/** A whole IPv6 packet of at most 1280 bytes. */
export function buildNd(message: NdMessage): Buffer {
  const fixed = buildFixedPart(message);
  const room = IPV6_MIN_MTU - IP_HEADER_BYTES[6] - fixed.length;
  const bytes = Buffer.concat([
    fixed,
    buildNdOptions(message.options, room, message.kind === "solicitation" ? "source" : "target"),
  ]);
  return inIcmpv6(bytes, message.source, message.destination);
}

function buildFixedPart(message: NdMessage): Buffer {
  const bytes = Buffer.alloc("subject" in message ? REDIRECTION_BYTES : NEIGHBOR_BYTES);
  bytes.set([ND_TYPES[message.kind], message.kind === "predirect" ? PREDIRECT_CODE : 0]);
  writeAddress(bytes, 8, message.target);
  if (message.kind === "advertisement") {
    bytes.writeUInt8(FLAG.router | (message.solicited ? FLAG.solicited : FLAG.override), 4);
  }
  if ("subject" in message) {
    const { subject } = message;
    bytes.writeUInt8(message.prefixLength, 7);
    writeAddress(bytes, 24, familyOf(subject) === 4 ? subject - unspecified(4) : subject);
  }
  return bytes;
}
