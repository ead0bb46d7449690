/**
 * Router Solicitations and Advertisements let hosts on an Ethernet configure themselves (RFC 4861 and RFC
 * 4862). This file has the router's side.
 */

import { isLinkLocal } from "../aero/aero-address.ts";
import type { LeasedPrefix } from "../dhcp/dhcpv6.ts";
import { type Drop, drop } from "../drop.ts";
import type { Addresses } from "../ip/address.ts";
import { type Address, type Prefix, prefixOf, readAddress, writeAddress } from "../ip/address.ts";
import { icmpChecksum, inIcmpv6, ON_LINK_HOP_LIMIT } from "../ip/icmp.ts";
import { type IpPacket, PROTOCOL } from "../ip/ip.ts";
import { blankOption, splitNdOptions } from "./nd-options.ts";

export const ALL_NODES: Address = (0xff02n << 112n) | 1n;

export interface RouterSolicitation {
  readonly kind: "router-solicitation";
  /** Unspecified if the host has no address yet. */
  readonly source: Address;
}

/** The Neighbor Solicitation by which a host checks that an address is free before it takes it. */
export interface AddressProbe {
  readonly kind: "address-probe";
  readonly target: Address;
}

export interface RouterAdvertisement extends Addresses {
  /** The router's. */
  readonly mac: Buffer;
  readonly routerSeconds: number;
  readonly mtu: number;
  /** Offered for autoconfiguration, and not as on-link: hosts reach each other through the router. */
  readonly prefix: Prefix;
  readonly preferredSeconds: number;
  readonly validSeconds: number;
}

/** The ICMPv6 type of an RS and an RA, and the bytes before their options. */
export const DISCOVERY = {
  solicitation: { type: 133, bytes: 8 },
  advertisement: { type: 134, bytes: 16 },
} as const;
type DiscoveryKind = keyof typeof DISCOVERY;
const PROBE = { type: 135, bytes: 24 } as const;
const OPTION = { sourceLinkLayerAddress: 1, prefixInformation: 3, mtu: 5 } as const;
const UNIT = 8;
export const AUTONOMOUS = 0x40;

/** Makes the checks of RFC 4861 §6.1.1 and §7.1.1. */
export function parseHostMessage(packet: IpPacket): RouterSolicitation | AddressProbe | Drop {
  const { payload: bytes, source } = packet;
  const [type, code] = bytes;
  const probe = type === PROBE.type && source === 0n;
  if (packet.protocol !== PROTOCOL.icmpv6 || (!probe && type !== DISCOVERY.solicitation.type))
    return drop("unsupported");
  const fixedBytes = (probe ? PROBE : DISCOVERY.solicitation).bytes;
  if (bytes.length < fixedBytes || code !== 0 || packet.hopLimit !== ON_LINK_HOP_LIMIT)
    return drop("malformed");
  if (icmpChecksum(packet, bytes) !== 0) return drop("bad_checksum");

  const options = splitNdOptions(bytes.subarray(fixedBytes))?.map(([each]) => each);
  if (!options || (source === 0n && options.includes(OPTION.sourceLinkLayerAddress)))
    return drop("malformed");
  return probe
    ? { kind: "address-probe", target: readAddress(bytes, 8) }
    : { kind: "router-solicitation", source };
}

/** Where the answer goes: to the asker alone if it can be addressed (RFC 7772 §5.1). */
export function answerAddress({ source }: RouterSolicitation): Address {
  return isLinkLocal(source) ? source : ALL_NODES;
}

/** A whole IPv6 packet. It leaves the hosts' hop limit and timers as they are. */
export function buildRouterAdvertisement(message: RouterAdvertisement): Buffer {
  const fixed = blankDiscovery("advertisement");
  fixed.writeUInt16BE(message.routerSeconds, 6);

  const mac = blankOption(OPTION.sourceLinkLayerAddress, UNIT);
  message.mac.copy(mac, 2);
  const mtu = blankOption(OPTION.mtu, UNIT);
  mtu.writeUInt32BE(message.mtu, 4);

  const bytes = Buffer.concat([fixed, mac, mtu, buildPrefixInformation(message, AUTONOMOUS)]);
  return inIcmpv6(bytes, message.source, message.destination);
}

/** The part before the options, with zeros in every field. */
export function blankDiscovery(kind: DiscoveryKind): Buffer {
  return Buffer.concat([Buffer.of(DISCOVERY[kind].type)], DISCOVERY[kind].bytes);
}

/** Nothing unless the message is a whole RS or RA. */
export function discoveryKindOf(message: Buffer): DiscoveryKind | undefined {
  return (["solicitation", "advertisement"] as const).find(
    (kind) =>
      message[0] === DISCOVERY[kind].type && message[1] === 0 && message.length >= DISCOVERY[kind].bytes,
  );
}

export function buildPrefixInformation(
  { prefix, validSeconds, preferredSeconds }: LeasedPrefix,
  flags: number,
): Buffer {
  const option = blankOption(OPTION.prefixInformation, 4 * UNIT);
  option.set([prefix.length, flags], 2);
  option.writeUInt32BE(validSeconds, 4);
  option.writeUInt32BE(preferredSeconds, 8);
  writeAddress(option, 16, prefix.address);
  return option;
}

/** Nothing for any other option. */
export function parsePrefixInformation(option: Buffer): Prefix | undefined {
  const [type, units, length = 0] = option;
  const isSound = type === OPTION.prefixInformation && units === 4 && length <= 128;
  return isSound ? prefixOf(readAddress(option, 16), length) : undefined;
}
