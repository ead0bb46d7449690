/**
 * An OMNI node has a unique local address (ULA) for the OAL header, and Servers share anycast addresses (§9
 * and §10). The link-local addresses of §8 are those of link/wire/aero/aero-address.ts.
 */

import { aeroAddress } from "../aero/aero-address.ts";
import { type Address, familyOf, type Prefix } from "../ip/address.ts";

export const ALL_ROUTERS: Address = (0xff02n << 112n) | 2n;
/** In place of a Subnet ID: any link of the domain. */
export const ANY_LINK = 0xffff;

const SIX_TO_FOUR = 0x2002n;
const SOLICITED_NODES = (0xff02n << 112n) | (0x1ffn << 24n);

/** The ULA that has this link-local address's interface identifier. */
export function ulaOf(ulaPrefix: Address, linkLocal: Address): Address {
  return ulaPrefix | BigInt.asUintN(64, linkLocal);
}

/** For a Client that has no prefix yet. `identifier` is 64 random bits. */
export function temporaryUla(ulaPrefix: Address, identifier: bigint): Address {
  return ulaPrefix | (BigInt(ANY_LINK) << 64n) | identifier;
}

export function subnetIdOf(ula: Address): number {
  return Number(BigInt.asUintN(16, ula >> 64n));
}

/**
 * The numeric ID of the Server or Relay that has this address. The draft calls it the MSID of an ADM-LLA or
 * ADM-ULA.
 */
export function msidOf(address: Address): number {
  return Number(BigInt.asUintN(32, address));
}

/** The IPv6 anycast address of the Servers that have this service prefix. With none, of any Server. */
export function anycastAddress(ipv4: Address, servicePrefix: Prefix | undefined, link: number): Address {
  const msp = servicePrefix ? BigInt.asUintN(64, aeroAddress(servicePrefix.address)) : 0n;
  return (SIX_TO_FOUR << 112n) | (BigInt.asUintN(32, ipv4) << 80n) | (msp << 16n) | BigInt(link);
}

/** RFC 4291 §2.7.1. */
export function solicitedNodeAddress(target: Address): Address {
  return SOLICITED_NODES | BigInt.asUintN(24, target);
}

/** The FMT-Type bit of §12.2.3. */
export function isIpv6(address: Address): boolean {
  return familyOf(address) === 6;
}
