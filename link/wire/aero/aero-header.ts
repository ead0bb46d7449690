/**
 * AERO puts a pod's IP packet straight after the outer UDP header. A short header of its own comes between
 * them only where needed, as for a fragment (draft-templin-aerolink-55 §3.10, §3.11 and §3.13).
 */

import { type Drop, drop } from "../drop.ts";
import type { FragmentField } from "../encap/codec.ts";
import { addressBytes, type Endpoint } from "../ip/address.ts";
import { checksum, sum } from "../ip/checksum.ts";
import { PROTOCOL, protocolOf } from "../ip/ip.ts";

const FRAGMENT_HEADER_BYTES = 8;

const FLAG = { nextHeader: 0x08, fragment: 0x04, checksum: 0x02, signature: 0x01 } as const;
const OFFSET_MASK = 0xfff8;

export interface Fragment extends FragmentField {
  readonly kind: "fragment";
  readonly data: Buffer;
}

export interface Whole {
  readonly kind: "whole";
  readonly data: Buffer;
}

/** `from` and `to` are the outer endpoints, which the optional header checksum covers. */
export function parseAeroPayload(bytes: Buffer, from: Endpoint, to: Endpoint): Whole | Fragment | Drop {
  const first = bytes[0];
  if (first === undefined) return drop("malformed");
  if (first >> 4 === 4 || first >> 4 === 6) return { kind: "whole", data: bytes };
  // No link has a signature algorithm, so a signature's length cannot be known.
  if ((first & 0xf8) !== FLAG.nextHeader || first & FLAG.signature) return drop("unsupported");

  const headerBytes = (first & FLAG.fragment ? FRAGMENT_HEADER_BYTES : 2) + (first & FLAG.checksum ? 2 : 0);
  if (bytes.length <= headerBytes) return drop("malformed");
  if (bytes[1] !== PROTOCOL.ipv4 && bytes[1] !== PROTOCOL.ipv6) return drop("unsupported");
  if (first & FLAG.checksum) {
    const outer = sum(addressBytes(from.address), sum(addressBytes(to.address), from.port + to.port));
    if (checksum(bytes.subarray(0, headerBytes), outer) !== 0) return drop("bad_checksum");
  }

  const data = bytes.subarray(headerBytes);
  if (!(first & FLAG.fragment)) return { kind: "whole", data };
  const word = bytes.readUInt16BE(2);
  const more = (word & 1) === 1;
  if (more && data.length % 8 !== 0) return drop("malformed");
  return { kind: "fragment", identification: bytes.readUInt32BE(4), offset: word & OFFSET_MASK, more, data };
}

/** Cuts a packet into the fewest, nearly equal, UDP payloads of at most `maxBytes`. */
export function buildFragments(packet: Buffer, identification: number, maxBytes: number): Buffer[] {
  const count = Math.ceil(packet.length / ((maxBytes - FRAGMENT_HEADER_BYTES) & OFFSET_MASK));
  const step = Math.ceil(packet.length / count / 8) * 8;
  const nextHeader = protocolOf(packet);
  const fragments: Buffer[] = [];
  for (let offset = 0; offset < packet.length; offset += step) {
    const data = packet.subarray(offset, offset + step);
    const bytes = Buffer.allocUnsafe(FRAGMENT_HEADER_BYTES + data.length);
    bytes.writeUInt8(FLAG.nextHeader | FLAG.fragment, 0);
    bytes.writeUInt8(nextHeader, 1);
    bytes.writeUInt16BE(offset | (offset + step < packet.length ? 1 : 0), 2);
    bytes.writeUInt32BE(identification, 4);
    data.copy(bytes, FRAGMENT_HEADER_BYTES);
    fragments.push(bytes);
  }
  return fragments;
}
