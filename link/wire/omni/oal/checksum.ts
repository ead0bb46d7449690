/**
 * Each OAL packet ends in a two-byte Fletcher checksum, its trailer (§6.1 and Appendix A).
 * link/datapath/bpf/encap/fletcher.h computes the same in the kernel.
 */
import type { Addresses } from "../../ip/address.ts";
import { writeAddress } from "../../ip/address.ts";

export const TRAILER_BYTES = 2;

/** What the pseudo-header takes from an OAL packet, however it was fragmented or compressed. */
export interface OalIdentity extends Addresses {
  readonly nextHeader: number;
  readonly identification: number;
}

/** With at most this many bytes between two reductions, both sums stay small integers. */
const RUN_BYTES = 2048;
const ZERO_TRAILER = Buffer.alloc(TRAILER_BYTES);
const pseudoHeader = Buffer.alloc(40);

/** The two sums of RFC 1146, A in the high byte. `initial` is what came of the bytes before these. */
export function fletcher(bytes: Uint8Array, initial = 0): number {
  let a = initial >> 8;
  let b = initial & 0xff;
  for (let start = 0; start < bytes.length; start += RUN_BYTES) {
    const end = Math.min(bytes.length, start + RUN_BYTES);
    for (let i = start; i < end; i++) {
      a += bytes[i] as number;
      b += a;
    }
    a = onesComplement(a);
    b = onesComplement(b);
  }
  return (a << 8) | b;
}

export function trailerOf(packet: OalIdentity, payload: Buffer): number {
  writeAddress(pseudoHeader, 0, packet.source);
  writeAddress(pseudoHeader, 16, packet.destination);
  pseudoHeader.writeUInt16BE(payload.length + TRAILER_BYTES, 32);
  pseudoHeader.writeUInt16BE(packet.nextHeader, 34);
  pseudoHeader.writeUInt32BE(packet.identification, 36);
  return fletcher(ZERO_TRAILER, fletcher(payload, fletcher(pseudoHeader)));
}

export function addTrailer(packet: OalIdentity, payload: Buffer): Buffer {
  const bytes = Buffer.allocUnsafe(payload.length + TRAILER_BYTES);
  payload.copy(bytes);
  bytes.writeUInt16BE(trailerOf(packet, payload), payload.length);
  return bytes;
}

/** Nothing if the trailer is missing or wrong. */
export function removeTrailer(packet: OalIdentity, bytes: Buffer): Buffer | undefined {
  if (bytes.length < TRAILER_BYTES) return undefined;
  const payload = bytes.subarray(0, -TRAILER_BYTES);
  return bytes.readUInt16BE(payload.length) === trailerOf(packet, payload) ? payload : undefined;
}

/** A multiple of 255 is 0xff, unless it is 0. */
function onesComplement(total: number): number {
  return total && ((total - 1) % 255) + 1;
}
