/**
 * A signature block ends every control message. It names the sender and the receiver, carries the numbers that
 * stop replays, and holds an Ed25519 signature. It is an ND option, a DHCPv6 vendor option, or in a link error
 * the same ND option after the quote, so a decoder that does not know it skips it. docs/security.md has the
 * layout. This file frames the MAC block too.
 */

import { AERO_ENTERPRISE } from "../dhcp/dhcpv6-aero.ts";
import { type Drop, drop } from "../drop.ts";
import { isUnspecified } from "../ip/address.ts";
import { checksum, pseudoHeaderSum } from "../ip/checksum.ts";
import { icmpChecksum } from "../ip/icmp.ts";
import { type IpPacket, PROTOCOL, parseIp, writeIpChecksum } from "../ip/ip.ts";
import { buildOption, uint32 } from "../tlv.ts";
import { isLinkLocal } from "./aero-address.ts";
import { buildMacBody, MAC_BODY_BYTES, type MacBlock, parseMacBody, TAG_BYTES, type Tagged } from "./mac.ts";

/** A stamp says when a message was sent, and in which run of its sender. */
export interface Stamp {
  /** 16 random hex digits, which a node draws each time it starts. */
  readonly epoch: string;
  /** Milliseconds since 1970. */
  readonly timestamp: number;
}

export interface SignatureBlock extends Stamp {
  readonly sender: string;
  readonly receiver: string;
  /** Rises with each message to one receiver. With the epoch, it is the message's nonce. */
  readonly sequence: number;
  /** The last stamp that the sender had from the receiver; zeros if it had none. */
  readonly echo: Stamp;
  /** The message has no content. It only tells our epoch and time to a sender whose message was refused. */
  readonly notice: boolean;
  /** The start of the public key that signed. */
  readonly keyHint: Buffer;
  /** The public key that the sender will sign with next; the present one if no change is planned. */
  readonly nextKey: Buffer;
}

export interface Signed {
  readonly kind: "signed";
  readonly block: SignatureBlock;
  /** The message without its signature block. */
  readonly packet: IpPacket;
  /** The bytes that the signature covers. */
  readonly signed: Buffer;
  /** Unset if the block only names the sender, as on a link with no authentication. */
  readonly signature: Buffer | undefined;
}

/** The two kinds of block that prove who sent a message. */
export type Proof = "signature" | "mac";

/** Gets the bytes to cover, and returns their signature or tag. */
export type Prover = (covered: Buffer) => Buffer;

/** A message, and the block that it has, if any. */
export type Opened = Signed | Tagged | { readonly kind: "unsigned" } | Drop;

export const EPOCH_BYTES = 8;
export const KEY_HINT_BYTES = 4;
export const NO_STAMP: Stamp = { epoch: "00".repeat(EPOCH_BYTES), timestamp: 0 };

const AT = {
  flags: 0,
  sender: 1,
  receiver: 17,
  stamp: 33,
  sequence: 47,
  echo: 53,
  keyHint: 67,
  nextKey: 71,
  reserved: 103,
  signature: 109,
  end: 173,
} as const;
export const SIGNATURE_BODY_BYTES: number = AT.end;
/** The Ed25519 signature is the last field of the block. */
export const SIGNATURE_BYTES: number = AT.end - AT.signature;
const FLAG = { signed: 0x80, notice: 0x40 } as const;
const UINT48_BYTES = 6;
const UDP = { length: 4, checksum: 6, headerBytes: 8 } as const;
const ICMP = { checksum: 2, headerBytes: 8 } as const;

/** How one kind of block follows a message. */
interface Framing {
  readonly bodyBytes: number;
  /** The signature or tag ends the body. */
  readonly proofAt: number;
  /** Option type 253 (RFC 4727 §5.1.3), its length in units of 8 bytes, and our code for the block. */
  readonly nd: Buffer;
  /** A vendor option (RFC 3315 §22.17) with one sub-option, up to that sub-option's data. */
  readonly dhcp: Buffer;
}

const SIGNATURE = framingOf(0x80, AT.end, SIGNATURE_BYTES);
const MAC = framingOf(0x81, MAC_BODY_BYTES, TAG_BYTES);

function framingOf(code: number, bodyBytes: number, proofBytes: number): Framing {
  const option = buildOption(
    17,
    uint32(AERO_ENTERPRISE),
    buildOption(0xff00 | code, Buffer.alloc(bodyBytes)),
  );
  const nd = Buffer.of(253, (3 + bodyBytes) / 8, code);
  return { bodyBytes, proofAt: bodyBytes - proofBytes, nd, dhcp: option.subarray(0, -bodyBytes) };
}

/** Whether a packet is a control message, and so may have a signature block. No pod can send from these sources. */
export function isControl({ source }: IpPacket): boolean {
  return isUnspecified(source) || isLinkLocal(source);
}

/** Builds the block with zeros in place of the signature. */
export function buildSignatureBody(block: SignatureBlock, signed: boolean): Buffer {
  const body = Buffer.alloc(AT.end);
  body.writeUInt8((signed ? FLAG.signed : 0) | (block.notice ? FLAG.notice : 0), AT.flags);
  body.write(block.sender, AT.sender, "hex");
  body.write(block.receiver, AT.receiver, "hex");
  writeStamp(body, AT.stamp, block);
  body.writeUIntBE(block.sequence, AT.sequence, UINT48_BYTES);
  writeStamp(body, AT.echo, block.echo);
  block.keyHint.copy(body, AT.keyHint);
  block.nextKey.copy(body, AT.nextKey);
  return body;
}

export function addSignature(packet: IpPacket, block: SignatureBlock, sign?: Prover): Buffer {
  return addBlock(packet, SIGNATURE, buildSignatureBody(block, sign !== undefined), sign);
}

export function addMac(packet: IpPacket, block: MacBlock, tag: Prover): Buffer {
  return addBlock(packet, MAC, buildMacBody(block), tag);
}

function addBlock(packet: IpPacket, framing: Framing, body: Buffer, prove: Prover | undefined): Buffer {
  prove?.(coveredBytes(packet, framing, body)).copy(body, framing.proofAt);
  return finish(packet, Buffer.concat([packet.bytes, headerFor(packet, framing), body]));
}

/** Takes off either kind of block. */
export function removeSignature(packet: IpPacket): Opened {
  // The shorter first: where the longer would begin, a message with a MAC has contents, which can look like anything.
  const framing = [MAC, SIGNATURE].find((each) => endsWith(packet, each));
  if (!framing) return { kind: "unsigned" };
  const { bytes, payload } = packet;
  if (checksumOf(packet, payload) !== 0) return drop("bad_checksum");
  const size = headerFor(packet, framing).length + framing.bodyBytes;
  const inner = parseIp(finish(packet, Buffer.from(bytes.subarray(0, -size))));
  if (inner.kind === "drop") return inner;

  const body = payload.subarray(-framing.bodyBytes);
  const covered = coveredBytes(inner, framing, body);
  if (framing === MAC) return parseMacBody(body, inner, covered);
  return { kind: "signed", ...parseSignatureBody(body), packet: inner, signed: covered };
}

function endsWith(packet: IpPacket, framing: Framing): boolean {
  const { payload, protocol } = packet;
  const header = headerFor(packet, framing);
  const at = payload.length - framing.bodyBytes - header.length;
  const least = (protocol === PROTOCOL.udp ? UDP : ICMP).headerBytes;
  return at >= least && header.every((byte, index) => payload[at + index] === byte);
}

export function parseSignatureBody(body: Buffer): Pick<Signed, "block" | "signature"> {
  const flags = body.readUInt8(AT.flags);
  const block = {
    sender: body.toString("hex", AT.sender, AT.receiver),
    receiver: body.toString("hex", AT.receiver, AT.stamp),
    ...readStamp(body, AT.stamp),
    sequence: body.readUIntBE(AT.sequence, UINT48_BYTES),
    echo: readStamp(body, AT.echo),
    notice: (flags & FLAG.notice) !== 0,
    keyHint: body.subarray(AT.keyHint, AT.nextKey),
    nextKey: body.subarray(AT.nextKey, AT.reserved),
  };
  return { block, signature: flags & FLAG.signed ? body.subarray(AT.signature) : undefined };
}

function headerFor({ protocol }: IpPacket, { dhcp, nd }: Framing): Buffer {
  return protocol === PROTOCOL.udp ? dhcp : nd;
}

function coveredBytes(packet: IpPacket, { proofAt }: Framing, body: Buffer): Buffer {
  return Buffer.concat([body.subarray(0, proofAt), packet.bytes]);
}

function writeStamp(body: Buffer, offset: number, { epoch, timestamp }: Stamp): void {
  body.write(epoch, offset, "hex");
  body.writeUIntBE(timestamp, offset + EPOCH_BYTES, UINT48_BYTES);
}

function readStamp(body: Buffer, offset: number): Stamp {
  const end = offset + EPOCH_BYTES;
  return { epoch: body.toString("hex", offset, end), timestamp: body.readUIntBE(end, UINT48_BYTES) };
}

/**
 * Makes the lengths and checksums agree with `bytes`, which is `original` with a block added or removed.
 */
function finish(original: IpPacket, bytes: Buffer): Buffer {
  const payload = bytes.subarray(original.bytes.length - original.payload.length);
  const udp = original.protocol === PROTOCOL.udp;
  const field = (udp ? UDP : ICMP).checksum;
  if (udp) payload.writeUInt16BE(payload.length, UDP.length);
  payload.writeUInt16BE(0, field);
  payload.writeUInt16BE(checksumOf(original, payload) || (udp ? 0xffff : 0), field);
  writeIpChecksum(bytes, original.family);
  return bytes;
}

function checksumOf(header: IpPacket, payload: Buffer): number {
  return header.protocol === PROTOCOL.udp
    ? checksum(payload, pseudoHeaderSum(header, payload.length))
    : icmpChecksum(header, payload);
}
