/** ARP and ND entries: `struct ndmsg` and the attributes of linux/neighbour.h. */
import { type Address, familyOf } from "../../wire/ip/address.ts";
import { ADDRESS_FAMILY, Attributes, attribute, familyOfCode, type Parts } from "./message.ts";

export interface Neighbor {
  readonly ifindex: number;
  readonly address: Address;
  readonly mac: Buffer;
}

const NDA_DST = 1;
const NDA_LLADDR = 2;
const NUD_PERMANENT = 0x80;
const HEADER_BYTES = 12;

export function selectAll(): Parts {
  return [Buffer.alloc(HEADER_BYTES)];
}

export function select(ifindex: number, address: Address, state = 0): Parts {
  const header = Buffer.alloc(HEADER_BYTES);
  header.writeUInt8(ADDRESS_FAMILY[familyOf(address)], 0);
  header.writeInt32LE(ifindex, 4);
  header.writeUInt16LE(state, 8);
  return [header, attribute.address(NDA_DST, address)];
}

export function encode({ ifindex, address, mac }: Neighbor): Parts {
  return [...select(ifindex, address, NUD_PERMANENT), attribute.bytes(NDA_LLADDR, mac)];
}

/** Nothing for an entry that is unresolved, or has failed: the kernel gives no MAC address for those. */
export function parseNeighbor(payload: Buffer): Neighbor | undefined {
  if (!familyOfCode(payload.readUInt8(0))) return undefined;
  const attributes = new Attributes(payload, HEADER_BYTES);
  const address = attributes.address(NDA_DST);
  const mac = attributes.bytes(NDA_LLADDR);
  if (address === undefined || !mac) return undefined;
  return { ifindex: payload.readInt32LE(4), address, mac: Buffer.from(mac) };
}

/** Nothing for an entry that the kernel learned by itself. */
export function parsePermanentNeighbor(payload: Buffer): Neighbor | undefined {
  return payload.readUInt16LE(8) & NUD_PERMANENT ? parseNeighbor(payload) : undefined;
}
