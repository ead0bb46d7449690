/**
 * A probe of a form looks like pods' traffic, so that whatever would drop the traffic drops the probe. It comes in
 * pieces of different kinds, and is answered only if all of them arrive.
 */
import { type Addresses, familyOf } from "../ip/address.ts";
import { checksum, type PseudoHeader, pseudoHeaderSum } from "../ip/checksum.ts";
import { buildIp, type IpPacket, PROTOCOL } from "../ip/ip.ts";
import { buildUdp, UDP_HEADER_BYTES } from "../ip/udp.ts";
import { PROBE_MAGIC } from "./plain.ts";

/**
 * `ack` is from the middle of a connection that the network has not seen open, as every flow is that turns direct. A
 * strict stateful firewall drops it. `syn` calls a well-known port, which a stateless one may shut.
 */
export const PIECE_KINDS = ["udp", "syn", "ack"] as const;
export type PieceKind = (typeof PIECE_KINDS)[number];

export interface ProbePiece {
  /** The same in all pieces of one probe. The answer bears it. */
  readonly nonce: Buffer;
  readonly index: number;
  readonly count: number;
}

/** `buildPiece` takes this many random bytes, for two ports and a sequence number. */
export const RANDOM_BYTES = 8;
/** No router passes a probe on, so it also shows that there is none between the two nodes. */
const HOP_LIMIT = 1;
const TCP = { headerBytes: 20, checksumAt: 16, window: 0xfaf0, flags: { syn: 0x02, ack: 0x18 } } as const;
const HIGH_PORT = 0x8000;
const WELL_KNOWN_PORTS = 1023;
const NONCE_AT = PROBE_MAGIC.length + 2;
const NONCE_BYTES = 6; // RFC 3971 §5.3.2

export function buildPiece(ends: Addresses, kind: PieceKind, piece: ProbePiece, random: Buffer): Buffer {
  const family = familyOf(ends.source);
  const header = { ...ends, family, protocol: kind === "udp" ? PROTOCOL.udp : PROTOCOL.tcp };
  const payload = Buffer.concat([PROBE_MAGIC, Buffer.of(piece.index, piece.count), piece.nonce]);
  const [first, second] = [random.readUInt16BE(0), random.readUInt16BE(2)];
  const datagram = {
    sourcePort: HIGH_PORT | first,
    destinationPort: kind === "syn" ? 1 + (second % WELL_KNOWN_PORTS) : HIGH_PORT | second,
    payload,
  };
  const body =
    kind === "udp" ? buildUdp(header, datagram) : buildTcp(header, datagram, kind, random.readUInt32BE(4));
  return buildIp({ ...header, hopLimit: HOP_LIMIT, trafficClass: 0 }, body);
}

/** Nothing if the packet is not a piece of a probe. */
export function parsePiece({ protocol, payload, hopLimit }: IpPacket): ProbePiece | undefined {
  if (hopLimit !== HOP_LIMIT || (protocol !== PROTOCOL.udp && protocol !== PROTOCOL.tcp)) return undefined;
  const body = payload.subarray(protocol === PROTOCOL.udp ? UDP_HEADER_BYTES : TCP.headerBytes);
  if (body.length !== NONCE_AT + NONCE_BYTES || !PROBE_MAGIC.equals(body.subarray(0, PROBE_MAGIC.length)))
    return undefined;
  const [index, count] = [body.readUInt8(NONCE_AT - 2), body.readUInt8(NONCE_AT - 1)];
  return index < count && count <= PIECE_KINDS.length
    ? { nonce: Buffer.from(body.subarray(NONCE_AT)), index, count }
    : undefined;
}

/** RFC 9293 §3.1. */
function buildTcp(
  header: PseudoHeader,
  { sourcePort, destinationPort, payload }: Parameters<typeof buildUdp>[1],
  kind: keyof typeof TCP.flags,
  sequence: number,
): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(TCP.headerBytes), payload]);
  bytes.writeUInt16BE(sourcePort, 0);
  bytes.writeUInt16BE(destinationPort, 2);
  bytes.writeUInt32BE(sequence, 4);
  if (kind === "ack") bytes.writeUInt32BE(~sequence >>> 0, 8);
  bytes.set([(TCP.headerBytes / 4) << 4, TCP.flags[kind]], 12);
  bytes.writeUInt16BE(TCP.window, 14);
  bytes.writeUInt16BE(checksum(bytes, pseudoHeaderSum(header, bytes.length)), TCP.checksumAt);
  return bytes;
}
