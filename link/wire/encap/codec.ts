/** A codec writes and reads the header of one tunnel format. The kernel's template for the format is made from it. */

import type { Drop } from "../drop.ts";
import type { Endpoint } from "../ip/address.ts";
import { protocolOf } from "../ip/ip.ts";

/** An inner packet or a fragment of one, with what the header says about it. */
export interface Piece {
  readonly kind: "piece";
  readonly data: Buffer;
  /** Of the whole inner packet: 4 or 41. A later GRE fragment does not say. */
  readonly protocol: number;
  readonly fragment?: FragmentField;
  readonly sequence?: number;
}

export interface FragmentField {
  readonly identification: number;
  readonly offset: number;
  readonly more: boolean;
}

/** The outer addresses and ports. */
export interface Ends {
  readonly from: Endpoint;
  readonly to: Endpoint;
}

export interface Codec {
  /** The most that it puts before a whole packet. */
  readonly headerBytes: number;
  /** Whether the header is the same before every packet of one family, so that the kernel can write it. */
  readonly isFixed: boolean;
  /** Repeated over a fixed header, it gives the bits that a received one must match. Default: all of them. */
  readonly mask?: Buffer;
  /** Its packets must stay in order, so every flow has the same source port. */
  readonly isOrdered?: boolean;
  /** Its header relies on a real UDP checksum. */
  readonly needsUdpChecksum?: boolean;
  /** DTLS records go behind its header. By default the header goes inside the record. */
  readonly wrapsDtls?: boolean;
  encode(piece: Piece, ends: Ends): Buffer;
  decode(payload: Buffer, ends: Ends): Piece | Drop;
}

export const FRAGMENT_FIELD_BYTES = 8;
const OFFSET_MASK = 0xfff8;
const RESERVED_MASK = 0x0006;

export function wholePiece(data: Buffer): Piece {
  return { kind: "piece", data, protocol: protocolOf(data) };
}

/** GRE and GUE lay it out alike, but for `third`. Of the Identification's 40 bits we use the low 32. */
export function buildFragmentField({ identification, offset, more }: FragmentField, third: number): Buffer {
  const bytes = Buffer.alloc(FRAGMENT_FIELD_BYTES);
  bytes.writeUInt16BE(offset | Number(more), 0);
  bytes.writeUInt8(third, 2);
  bytes.writeUInt32BE(identification, 4);
  return bytes;
}

/** Nothing if a reserved bit is set, or more fragments follow one that does not end on a unit. */
export function parseFragmentField(bytes: Buffer, data: Buffer): FragmentField | undefined {
  const word = bytes.readUInt16BE(0);
  const more = (word & 1) === 1;
  if (word & RESERVED_MASK || data.length === 0 || (more && data.length % 8 !== 0)) return undefined;
  return { identification: bytes.readUIntBE(3, 5), offset: word & OFFSET_MASK, more };
}
