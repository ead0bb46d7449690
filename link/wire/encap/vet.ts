/** ISATAP addresses (RFC 5214 §6.1), and router discovery over ISATAP or SEAL: draft-templin-intarea-vet-24 §5.7. */
import { type Address, addressBytes, type Prefix, unspecified } from "../ip/address.ts";
import { splitNdOptions } from "../nd/nd-options.ts";
import { buildRouteInformation, parseRouteInformation } from "../nd/route-information.ts";
import {
  AUTONOMOUS,
  blankDiscovery,
  buildPrefixInformation,
  DISCOVERY,
  discoveryKindOf,
  parsePrefixInformation,
} from "../nd/router-discovery.ts";

/** Under a domain, the names of its routers: for ISATAP hosts (RFC 5214 §9), and for VET hosts (§4.2.2). */
export const ROUTER_LIST_LABELS = { isatap: "isatap", vet: "isatapv2" } as const;
export const LINK_LOCAL: Prefix = { address: 0xfe80n << 112n, length: 64 };

export interface Advertised {
  readonly prefix: Prefix;
  readonly routes: readonly Prefix[];
  readonly seconds: number;
}

const IDENTIFIER = 0x5efen;
/** Set if the IPv4 address is unique everywhere. */
const UNIVERSAL = 0x0200_0000n;
const OPTION = { sourceLinkLayerAddress: 1, nonce: 14 } as const;
/** In SCMP, a route's option names its family. */
const IPV6_ROUTE = { value: 0x20, mask: 0xe0 } as const;

export function isatapAddress(prefix: Prefix, locator: Address): Address {
  return prefix.address | (IDENTIFIER << 32n) | BigInt.asUintN(32, locator);
}

/** The IPv4 address in it. Nothing unless it is an ISATAP address. */
export function locatorOf(address: Address): Address | undefined {
  const isIsatap = (BigInt.asUintN(32, address >> 32n) & ~UNIVERSAL) === IDENTIFIER;
  return isIsatap ? unspecified(4) | BigInt.asUintN(32, address) : undefined;
}

/** Messages here have no checksum yet. This one is for SCMP, and has a nonce of 6 bytes. */
export function buildSolicitation(locator: Address, nonce: Buffer): Buffer {
  const start = blankDiscovery("solicitation");
  const link = [Buffer.of(OPTION.sourceLinkLayerAddress, 1, 0, 0), addressBytes(locator)];
  return Buffer.concat([start, ...link, Buffer.of(OPTION.nonce, 1), nonce]);
}

/**
 * The answer, unless the message is no RS. Its router lifetime is 0, since the router leads only to its routes.
 * The prefix is not on-link, since hosts reach nothing but the router.
 */
export function answerSolicitation(
  message: Buffer,
  { prefix, routes, seconds }: Advertised,
  inScmp: boolean,
): Buffer | undefined {
  const options = optionsOf(message, "solicitation");
  if (!options) return undefined;
  return Buffer.concat([
    blankDiscovery("advertisement"),
    ...options.filter(([type, units]) => type === OPTION.nonce && units === 1).slice(0, 1),
    buildPrefixInformation({ prefix, validSeconds: seconds, preferredSeconds: seconds }, AUTONOMOUS),
    ...routes.map((route) =>
      buildRouteInformation({ prefix: route, lifetimeSeconds: seconds }, inScmp ? IPV6_ROUTE.value : 0),
    ),
  ]);
}

/** Of SCMP. Nothing unless it is an RA with this nonce, and a /64. */
export function parseAdvertisement(message: Buffer, nonce: Buffer): Omit<Advertised, "seconds"> | undefined {
  const options = optionsOf(message, "advertisement") ?? [];
  const prefix = options.map(parsePrefixInformation).find((it) => it?.length === LINK_LOCAL.length);
  if (!prefix || !options.some((it) => it[0] === OPTION.nonce && it.subarray(2).equals(nonce)))
    return undefined;
  const ipv6 = options.filter((option) => (option.readUInt8(3) & IPV6_ROUTE.mask) === IPV6_ROUTE.value);
  return { prefix, routes: ipv6.flatMap((option) => parseRouteInformation(option)?.prefix ?? []) };
}

function optionsOf(message: Buffer, kind: keyof typeof DISCOVERY): Buffer[] | undefined {
  return discoveryKindOf(message) === kind
    ? splitNdOptions(message.subarray(DISCOVERY[kind].bytes))
    : undefined;
}
