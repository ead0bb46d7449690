/** Interface addresses: `struct ifaddrmsg` and the attributes of linux/if_addr.h. */
import { type Address, familyOf, fullLength } from "../../wire/ip/address.ts";
import { ADDRESS_FAMILY, Attributes, attribute, familyOfCode, type Parts } from "./message.ts";

export interface InterfaceAddress {
  readonly ifindex: number;
  readonly address: Address;
  /** Counted in the 128-bit space, as in `Prefix`: an IPv4 /24 has 120. */
  readonly length: number;
  /** When adding: gives it a lifetime, of 136 years, so that the kernel does not call it `permanent`. */
  readonly dynamic?: boolean;
}

const IFA_ADDRESS = 1;
const IFA_LOCAL = 2;
const IFA_CACHEINFO = 6;
const IFA_TARGET_NETNSID = 10;
const IFA_F_SECONDARY = 0x1; // For IPv6: temporary.
const IFA_F_NODAD = 0x2;
const IFA_F_DEPRECATED = 0x20;
const IFA_F_TENTATIVE = 0x40;
const RT_SCOPE_LINK = 253;
const LONGEST_FINITE_SECONDS = 0xffff_fffe;
const HEADER_BYTES = 8;

/** With `netnsId`, those of that network namespace. */
export function selectAll(netnsId?: number): Parts {
  return [Buffer.alloc(HEADER_BYTES), attribute.u32(IFA_TARGET_NETNSID, netnsId)];
}

export function encodeNew(address: InterfaceAddress): Parts {
  const lifetimes = address.dynamic ? attribute.bytes(IFA_CACHEINFO, longestLifetimes()) : undefined;
  return [...encode(address), lifetimes];
}

/** Nothing for a family other than IP. */
export function parseInterfaceAddress(payload: Buffer): InterfaceAddress | undefined {
  const family = familyOfCode(payload.readUInt8(0));
  if (!family) return undefined;
  const attributes = new Attributes(payload, HEADER_BYTES);
  // On a point-to-point interface IFA_ADDRESS is the peer's.
  const address = attributes.address(IFA_LOCAL) ?? attributes.address(IFA_ADDRESS);
  if (address === undefined) return undefined;
  return { ifindex: payload.readUInt32LE(4), address, length: fullLength(family, payload.readUInt8(1)) };
}

export function isUsable(payload: Buffer): boolean {
  return !(payload.readUInt8(2) & IFA_F_TENTATIVE) && payload.readUInt8(3) < RT_SCOPE_LINK;
}

export function isSecondChoice(payload: Buffer): boolean {
  return (payload.readUInt8(2) & (IFA_F_SECONDARY | IFA_F_DEPRECATED)) !== 0;
}

export function encode({ ifindex, address, length }: InterfaceAddress): Parts {
  const family = familyOf(address);
  const header = Buffer.alloc(HEADER_BYTES);
  header.writeUInt8(ADDRESS_FAMILY[family], 0);
  header.writeUInt8(length - fullLength(family, 0), 1);
  header.writeUInt8(family === 6 ? IFA_F_NODAD : 0, 2);
  header.writeUInt32LE(ifindex, 4);
  return [header, attribute.address(IFA_LOCAL, address), attribute.address(IFA_ADDRESS, address)];
}

/** `struct ifa_cacheinfo`: preferred, valid, and two timestamps that the kernel fills in. */
function longestLifetimes(): Buffer {
  const info = Buffer.alloc(16);
  info.writeUInt32LE(LONGEST_FINITE_SECONDS, 0);
  info.writeUInt32LE(LONGEST_FINITE_SECONDS, 4);
  return info;
}
