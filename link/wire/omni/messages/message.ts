/**
 * Every OMNI control message is a Router or Neighbor Solicitation or Advertisement (RS, RA, NS, NA) with OMNI
 * options (§12). This file has that common form, and the others in this folder give it meaning.
 */

import { type Drop, drop } from "../../drop.ts";
import type { Addresses } from "../../ip/address.ts";
import { type Address, readAddress, writeAddress } from "../../ip/address.ts";
import { icmpChecksum, inIcmpv6, ON_LINK_HOP_LIMIT } from "../../ip/icmp.ts";
import { IP_HEADER_BYTES, type IpPacket, PROTOCOL } from "../../ip/ip.ts";
import { splitNdOptions } from "../../nd/nd-options.ts";
import { buildOmniOptions, buildPadding, type OmniHeader, parseOmniOptions } from "../options/option.ts";
import { buildSubOption, parseSubOption, type SubOption } from "../options/sub-options.ts";

const FORMS = {
  rs: { type: 133, fixedBytes: 8 },
  ra: { type: 134, fixedBytes: 16 },
  ns: { type: 135, fixedBytes: 24 },
  na: { type: 136, fixedBytes: 24 },
} as const;
export type MessageKind = keyof typeof FORMS;

export const NA_FLAG = { router: 0x80, solicited: 0x40, override: 0x20 } as const;
export const RA_PROXIED = 0x04; // RFC 4389 §4.1.3.3

export interface OmniMessage extends Addresses {
  readonly kind: MessageKind;
  /** Of an NS or NA. */
  readonly target?: Address;
  /** Of an RA or NA. */
  readonly flags?: number;
  /** Of an RA. */
  readonly routerSeconds?: number;
  readonly header: OmniHeader;
  readonly subOptions: readonly SubOption[];
  /** Options of other types, each whole. They follow the OMNI options. */
  readonly others: readonly Buffer[];
}

const AUTHENTICATING: readonly string[] = ["authentication", "hip", "quic"];

export function kindOf(type: number | undefined): MessageKind | undefined {
  return (Object.keys(FORMS) as MessageKind[]).find((kind) => FORMS[kind].type === type);
}

/** Where the first option starts in the ICMPv6 message. */
export function optionsOffset(kind: MessageKind): number {
  return FORMS[kind].fixedBytes;
}

export function parseOmniMessage(packet: IpPacket, optionType: number): OmniMessage | Drop {
  const { payload: bytes, source, destination } = packet;
  const kind = packet.protocol === PROTOCOL.icmpv6 ? kindOf(bytes[0]) : undefined;
  if (!kind) return drop("unsupported");
  const options = splitNdOptions(bytes.subarray(optionsOffset(kind)));
  if (!options || bytes[1] !== 0 || packet.hopLimit !== ON_LINK_HOP_LIMIT) return drop("malformed");
  if (options[0]?.[0] !== optionType) return drop("unsupported");
  const parsed = parseOmniOptions(options.filter(([type]) => type === optionType));
  if (!parsed) return drop("malformed");

  const subOptions = parsed.subOptions.flatMap((raw) => parseSubOption(raw) ?? []);
  // A message that is signed has no checksum (Appendix B).
  if (!AUTHENTICATING.includes(subOptions[0]?.kind ?? "") && icmpChecksum(packet, bytes) !== 0)
    return drop("bad_checksum");
  return {
    kind,
    source,
    destination,
    ...((kind === "ns" || kind === "na") && { target: readAddress(bytes, 8) }),
    ...(kind === "na" && { flags: bytes.readUInt8(4) }),
    ...(kind === "ra" && { flags: bytes.readUInt8(5), routerSeconds: bytes.readUInt16BE(6) }),
    header: parsed.header,
    subOptions,
    others: options.filter(([type]) => type !== optionType),
  };
}

/** A whole IPv6 packet, padded to within 7 bytes of `paddedBytes` if it is shorter. */
export function buildOmniMessage(message: OmniMessage, optionType: number, paddedBytes = 0): Buffer {
  const { kind, source, destination, target, flags = 0, routerSeconds = 0, others } = message;
  const fixed = Buffer.alloc(FORMS[kind].fixedBytes);
  fixed.writeUInt8(FORMS[kind].type, 0);
  fixed.writeUInt8(flags, kind === "ra" ? 5 : 4);
  fixed.writeUInt16BE(routerSeconds, 6);
  if (target !== undefined) writeAddress(fixed, 8, target);
  const raw = message.subOptions.map((it) => buildSubOption(it, kind === "rs" || kind === "ra"));
  const options = buildOmniOptions(optionType, message.header, raw);
  const size = [fixed, options, ...others].reduce(
    (sum, { length }) => sum + length,
    IP_HEADER_BYTES[6] as number,
  );
  const bytes = Buffer.concat([fixed, options, buildPadding(optionType, paddedBytes - size), ...others]);
  return inIcmpv6(bytes, source, destination);
}
