/** Multicast groups: which cross the link, and what they become on Ethernet and on the underlay. */
import { type Address, addressBytes, contains, type Family, familyOf, parsePrefix } from "./address.ts";

const IPV4_GROUPS = parsePrefix("224.0.0.0/4");
const IPV4_LOCAL_GROUPS = parsePrefix("224.0.0.0/24"); // RFC 5771 §4
const IPV6_GROUPS = parsePrefix("ff00::/8");
const LINK_LOCAL_SCOPE = 2n; // RFC 4291 §2.7
const IPV4_UNDERLAY_GROUPS = parsePrefix("239.192.0.0/16"); // RFC 2529 §6
/** Ours: organization-local like the range above, and not permanently assigned. */
const IPV6_UNDERLAY_GROUPS = parsePrefix("ff18::/96");

export function isMulticast(address: Address): boolean {
  return contains(IPV4_GROUPS, address) || contains(IPV6_GROUPS, address);
}

/** Whether it is a group that routers pass on. The others end at a pod's own interface. */
export function isRoutedGroup(address: Address): boolean {
  if (contains(IPV4_GROUPS, address)) return !contains(IPV4_LOCAL_GROUPS, address);
  return contains(IPV6_GROUPS, address) && ((address >> 112n) & 0xfn) > LINK_LOCAL_SCOPE;
}

/** RFC 1112 §6.4 and RFC 2464 §7. */
export function groupMac(group: Address): Buffer {
  const low = addressBytes(group).subarray(-4);
  if (familyOf(group) === 6) return Buffer.from([0x33, 0x33, ...low]);
  return Buffer.from([0x01, 0x00, 0x5e, low.readUInt8(1) & 0x7f, ...low.subarray(2)]);
}

/** The outer destination for a group: draft-templin-aerolink-55 §3.24, which covers inner IPv6 only. */
export function underlayGroup(group: Address, underlay: Family): Address {
  if (underlay === 4) return IPV4_UNDERLAY_GROUPS.address | BigInt.asUintN(16, group);
  return familyOf(group) === 6 ? group : IPV6_UNDERLAY_GROUPS.address | BigInt.asUintN(32, group);
}
