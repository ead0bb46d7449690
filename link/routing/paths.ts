/** A delegation as a BGP path. */
import type { Delegation } from "../roles/model.ts";
import {
  familyLength,
  familyOf,
  formatAddress,
  type Prefix,
  parsePrefix,
  unspecified,
} from "../wire/address.ts";
import { type Path, UNICAST } from "./gobgp-messages.ts";

/** Our meaning of the middle number in a large community (RFC 8092): `ASN:1:generation`. */
const GENERATION = 1;

export function buildPath(asn: number, { prefix, generation }: Delegation, withdrawn: boolean): Path {
  const path = buildPlainPath(prefix, withdrawn);
  const large = { communities: [{ asn, meaning: GENERATION, value: generation }] };
  return { ...path, attributes: [...path.attributes, { large }] };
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
