/** These functions convert between Aerolink's routes and GoBGP's paths. A large community carries the generation. */
import type { DeepPartial } from "pbf";
import type { Delegation } from "../../protocol/model.ts";
import {
  familyLength,
  familyOf,
  formatAddress,
  type Prefix,
  parsePrefix,
  unspecified,
} from "../../wire/ip/address.ts";
import { type NewPath, UNICAST } from "./api.ts";
import { AsSegmentType, type Attribute, type Path } from "./generated/messages.js";

/** Our meaning of the middle number in a large community (RFC 8092): `ASN:1:generation`. */
const GENERATION = 1;

/**
 * BGP must name a next hop, and refuses the loopback address that GoBGP would choose. These are the dummy address
 * of RFC 7600 §6 and the discard prefix of RFC 6666.
 */
const NO_NEXT_HOP = { 4: "192.0.0.8", 6: "100::1" } as const;

/** A route between clusters. */
export interface PeerRoute extends Delegation {
  /** The AS numbers of the clusters that it leads through, the nearest first. */
  readonly asPath: readonly number[];
}

/** Builds a path for a Relay, of this link or of another cluster. */
export function buildPath(asn: number, { prefix, generation }: Delegation, withdrawn: boolean): NewPath {
  const communities = [{ globalAdmin: asn, localData1: GENERATION, localData2: generation }];
  const nextHop = NO_NEXT_HOP[familyOf(prefix.address)];
  return pathTo(prefix, withdrawn, [{ nextHop: { nextHop } }, { largeCommunities: { communities } }]);
}

/** Builds a path for an ordinary router. */
export function buildPlainPath(prefix: Prefix, withdrawn: boolean): NewPath {
  // GoBGP replaces this with each session's own address, whichever family that has.
  const nextHop = formatAddress(unspecified(familyOf(prefix.address)));
  return pathTo(prefix, withdrawn, [{ nextHop: { nextHop } }]);
}

export function buildPeerPath(asn: number, route: PeerRoute, withdrawn: boolean): NewPath {
  const path = buildPath(asn, route, withdrawn);
  const numbers = [...route.asPath];
  const segments = numbers.length > 0 ? [{ type: AsSegmentType.TYPE_AS_SEQUENCE, numbers }] : [];
  return { ...path, pattrs: [...(path.pattrs ?? []), { asPath: { segments } }] };
}

export function parsePeerPath(path: Path): PeerRoute | undefined {
  const delegation = parsePath(path);
  const segments = path.pattrs.flatMap((attribute) => attribute.asPath?.segments ?? []);
  return delegation && { ...delegation, asPath: segments.flatMap(({ numbers }) => numbers) };
}

/** Returns nothing if the path is for no prefix that we can hold. A path with no generation gets the lowest. */
export function parsePath({ nlri, pattrs, sourceAsn }: Path): Delegation | undefined {
  if (!nlri?.prefix) return undefined;
  const community = pattrs
    .flatMap(({ largeCommunities }) => largeCommunities?.communities ?? [])
    .find(({ globalAdmin, localData1 }) => globalAdmin === sourceAsn && localData1 === GENERATION);
  try {
    const prefix = parsePrefix(`${nlri.prefix.prefix}/${nlri.prefix.prefixLen}`);
    return { prefix, generation: community?.localData2 ?? 0 };
  } catch {
    return undefined; // BGP can carry an IPv4-mapped IPv6 prefix.
  }
}

/** An empty ORIGIN attribute means IGP. */
function pathTo(prefix: Prefix, isWithdraw: boolean, attributes: DeepPartial<Attribute>[]): NewPath {
  return {
    family: UNICAST[familyOf(prefix.address)],
    nlri: { prefix: { prefix: formatAddress(prefix.address), prefixLen: familyLength(prefix) } },
    isWithdraw,
    pattrs: [{ origin: {} }, ...attributes],
  };
}
