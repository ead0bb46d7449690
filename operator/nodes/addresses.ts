/** These functions choose, from a Node's addresses, those that a link's tunnels use. */

import { MAX_ADDRESSES } from "../../api/fields/common.ts";
import type { AeroLink, Node } from "../../api/kinds.ts";
import { PUBLIC_ADDRESS_ANNOTATION } from "../../api/names.ts";
import {
  type Address,
  familyOf,
  formatAddress,
  isPlainIp,
  parseAddress,
} from "../../link/wire/ip/address.ts";

/** One of each family. */
const MAX_PUBLIC_ADDRESSES = 2;
export function addressesOf(node: Node, type: "InternalIP" | "ExternalIP"): Address[] {
  return (node.status?.addresses ?? [])
    .filter((entry) => entry.type === type && isPlainIp(entry.address))
    .map(({ address }) => parseAddress(address));
}

/** Tells the addresses that more than one node reports. */
export type Shared = Pick<ReadonlySet<string>, "has">;

/** The addresses that a node's tunnels may use, best first. A shared one serves only for want of another. */
export function underlayAddresses(node: Node, { spec }: AeroLink, shared: Shared = new Set()): string[] {
  const internal = addressesOf(node, "InternalIP");
  // An external address is often a NAT's, so it serves only a family that has no other.
  const external = addressesOf(node, "ExternalIP").filter(
    (address) => !internal.map(familyOf).includes(familyOf(address)),
  );
  const rank = (address: Address): number => Number(spec.underlayFamily !== `ipv${familyOf(address)}`);
  const all = [...new Set([...internal, ...external])];
  const own = all.filter((address) => !shared.has(formatAddress(address)));
  return all
    .filter((address) => own.includes(address) || !own.map(familyOf).includes(familyOf(address)))
    .sort((a, b) => rank(a) - rank(b))
    .slice(0, MAX_ADDRESSES)
    .map(formatAddress);
}

/** What the node's annotation lists, whether they are addresses or not. */
export function annotatedAddresses({ metadata }: Node): { valid: Address[]; invalid: string[] } {
  const texts = (metadata.annotations?.[PUBLIC_ADDRESS_ANNOTATION] ?? "").split(/[\s,]+/).filter(Boolean);
  const { valid = [], invalid = [] } = Object.groupBy(texts, (text) =>
    isPlainIp(text) ? "valid" : "invalid",
  );
  return { valid: valid.map(parseAddress), invalid };
}

/**
 * Where the node is reached from beyond its NAT: as annotated, or else as its cloud reports. Returns undefined
 * if nowhere else.
 */
export function publicAddresses(
  node: Node,
  link: AeroLink,
  shared: Shared = new Set(),
): string[] | undefined {
  const { valid } = annotatedAddresses(node);
  const own = underlayAddresses(node, link, shared);
  const listed = (valid.length > 0 ? valid : addressesOf(node, "ExternalIP")).map(formatAddress);
  const others = listed.filter(
    (address) => !own.includes(address) && (valid.length > 0 || !shared.has(address)),
  );
  return others.length > 0 ? [...new Set(others)].slice(0, MAX_PUBLIC_ADDRESSES) : undefined;
}
