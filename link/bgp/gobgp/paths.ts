/** A delegation as a BGP path. */
import type { Delegation } from "../../protocol/model.ts";
import {
  familyLength,
  familyOf,
  formatAddress,
  type Prefix,
  parsePrefix,
  unspecified,
} from "../../wire/ip/address.ts";
import { AS_SEQUENCE, type Path, UNICAST } from "./api.ts";

/** Our meaning of the middle number in a large community (RFC 8092): `ASN:1:generation`. */
const GENERATION = 1;

/** BGP must name a next hop, and refuses the loopback address that it would take. RFC 7600 §6 and RFC 6666. */
const NO_NEXT_HOP = { 4: "192.0.0.8", 6: "100::1" } as const;

export function buildPath(asn: number, { prefix, generation }: Delegation, withdrawn: boolean): Path {
  const path = buildPlainPath(prefix, withdrawn);
  const large = { communities: [{ asn, meaning: GENERATION, value: generation }] };
  const nextHop = { address: NO_NEXT_HOP[familyOf(prefix.address)] };
  return { ...path, attributes: [...path.attributes.filter((it) => !it.nextHop), { nextHop }, { large }] };
}

export function buildPlainPath(prefix: Prefix, withdrawn: boolean): Path {
  const family = familyOf(prefix.address);
  return {
    family: UNICAST[family],
    destination: { prefix: { address: formatAddress(prefix.address), length: familyLength(prefix) } },
    withdrawn,
    attributes: [
      { origin: {} }, // IGP
      // GoBGP replaces this with each session's own address, whichever family that has.
      { nextHop: { address: formatAddress(unspecified(family)) } },
    ],
  };
}

/** A route between clusters. */
export interface PeerRoute extends Delegation {
  /** The AS numbers of the clusters on the way, the nearest first. */
  readonly asPath: readonly number[];
}

export function buildPeerPath(asn: number, route: PeerRoute, withdrawn: boolean): Path {
  const path = buildPath(asn, route, withdrawn);
  const segments = route.asPath.length > 0 ? [{ kind: AS_SEQUENCE, numbers: route.asPath }] : [];
  return {
    ...path,
    attributes: [...path.attributes, { asPath: { segments } }],
  };
}

export function parsePeerPath(path: Path): PeerRoute | undefined {
  const delegation = parsePath(path);
  const asPath = path.attributes
    .flatMap(({ asPath }) => asPath?.segments ?? [])
    .flatMap(({ numbers }) => numbers);
  return delegation && { ...delegation, asPath };
}

/** A path with no generation gets the lowest. Nothing, if the path is for no prefix that we can hold. */
export function parsePath({ destination, attributes, peerAsn }: Path): Delegation | undefined {
  if (!destination?.prefix) return undefined;
  const community = attributes
    .flatMap(({ large }) => large?.communities ?? [])
    .find(({ asn, meaning }) => asn === peerAsn && meaning === GENERATION);
  try {
    const prefix = parsePrefix(`${destination.prefix.address}/${destination.prefix.length}`);
    return { prefix, generation: community?.value ?? 0 };
  } catch {
    return undefined; // BGP can carry an IPv4-mapped IPv6 prefix.
  }
}
