/** Permanent ARP and ND entries: `struct ndmsg` and the attributes of linux/neighbour.h. */
import { type Address, familyOf } from "../../wire/ip/address.ts";
import { ADDRESS_FAMILY, Attributes, attribute, familyOfCode, type Request } from "./message.ts";

export interface Neighbor {
  readonly ifindex: number;
  readonly address: Address;
  readonly mac: Buffer;
}

const RTM_NEWNEIGH = 28;
const RTM_GETNEIGH = 30;
const NDA_DST = 1;
const NDA_LLADDR = 2;
const NUD_PERMANENT = 0x80;
const HEADER_BYTES = 12;

export function listNeighborsRequest(): Request {
  return { type: RTM_GETNEIGH, mode: "dump", parts: [Buffer.alloc(HEADER_BYTES)] };
}

export function replaceNeighborRequest({ ifindex, address, mac }: Neighbor): Request {
  const header = Buffer.alloc(HEADER_BYTES);
  header.writeUInt8(ADDRESS_FAMILY[familyOf(address)], 0);
  header.writeInt32LE(ifindex, 4);
  header.writeUInt16LE(NUD_PERMANENT, 8);
  const parts = [header, attribute.address(NDA_DST, address), attribute.bytes(NDA_LLADDR, mac)];
  return { type: RTM_NEWNEIGH, mode: "replace", parts };
}

/** Nothing for an entry that the kernel learned by itself. */
export function parsePermanentNeighbor(payload: Buffer): Neighbor | undefined {
  if (!familyOfCode(payload.readUInt8(0)) || !(payload.readUInt16LE(8) & NUD_PERMANENT)) return undefined;
  const attributes = new Attributes(payload, HEADER_BYTES);
  const address = attributes.address(NDA_DST);
  const mac = attributes.bytes(NDA_LLADDR);
  if (address === undefined || !mac) return undefined;
  return { ifindex: payload.readInt32LE(4), address, mac: Buffer.from(mac) };
}
