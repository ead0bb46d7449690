/**
 * An AERO address is an IPv6 link-local address that embeds a delegated prefix, so that Neighbor Discovery can
 * name the prefix's holder (draft-templin-aerolink-55 §3.3). A Server or Relay has `fe80::ID` instead.
 */
import { type Address, type Family, familyOf } from "../ip/address.ts";

const LINK_LOCAL = 0xfe80n << 112n;
const IDENTIFIER = (1n << 64n) - 1n;

/** The source of a Client's DHCPv6 messages, whether or not it has a prefix yet (§3.15.2.2). */
export const PREFIX_SOLICITATION_ADDRESS: Address = LINK_LOCAL | IDENTIFIER;

/** The longest prefix that an AERO address can name, in its own family's terms. */
export const LONGEST_PREFIX: Readonly<Record<Family, number>> = { 4: 32, 6: 64 };

/** The AERO address that embeds an IPv4 address, or the first 64 bits of an IPv6 one. */
export function aeroAddress(address: Address): Address {
  return LINK_LOCAL | (familyOf(address) === 4 ? address : address >> 64n);
}

/** The inverse of `aeroAddress`: what to look up in a table of delegated prefixes. */
export function embeddedAddress(linkLocal: Address): Address {
  const identifier = linkLocal & IDENTIFIER;
  return familyOf(identifier) === 4 ? identifier : identifier << 64n;
}

/** A Server's or Relay's `fe80::ID`. */
export function infraAddress(id: number): Address {
  return LINK_LOCAL | BigInt(id);
}

export function isLinkLocal(address: Address): boolean {
  return address >> 118n === LINK_LOCAL >> 118n;
}
