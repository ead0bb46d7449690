/**
 * On an OMNI link, the signature block or the MAC block is the value of an RFC 4380 authentication sub-option. That
 * comes first in the message, which then has no ICMPv6 checksum (§20).
 */

import { buildMacBody, MAC_BODY_BYTES, type MacBlock, parseMacBody, TAG_BYTES } from "../../aero/mac.ts";
import {
  buildSignatureBody,
  type Opened,
  type Proof,
  type Prover,
  parseSignatureBody,
  SIGNATURE_BODY_BYTES,
  SIGNATURE_BYTES,
  type SignatureBlock,
} from "../../aero/signature.ts";
import { addressBytes } from "../../ip/address.ts";
import { type IpPacket, PROTOCOL, writeIpChecksum } from "../../ip/ip.ts";
import { uint32 } from "../../tlv.ts";
import { FIRST_HEADER_BYTES, frameSubOption, UNIT } from "../options/option.ts";
import { buildSubOption } from "../options/sub-options.ts";
import { kindOf, optionsOffset } from "./message.ts";

/** Where one kind of block lies in its sub-option. */
interface Framing {
  /** The bytes before the client identifier, which are the same in every such sub-option of ours. */
  readonly start: Buffer;
  readonly size: number;
  /** The signature or tag ends the body. */
  readonly proofAt: number;
  readonly bodyEnd: number;
}

const START_BYTES = 6;
const CLIENT_ID_BYTES = 4;
const BODY_AT = START_BYTES + CLIENT_ID_BYTES;
const CHECKSUM_AT = 2;
const SIGNATURE = framingOf(SIGNATURE_BODY_BYTES, SIGNATURE_BYTES);
const MAC = framingOf(MAC_BODY_BYTES, TAG_BYTES);

/** How much a message grows by. */
export const PROOF_BYTES: Readonly<Record<Proof, number>> = { signature: SIGNATURE.size, mac: MAC.size };

function framingOf(bodyBytes: number, proofBytes: number): Framing {
  const blank = frame(Buffer.alloc(CLIENT_ID_BYTES), Buffer.alloc(bodyBytes), 0);
  const bodyEnd = BODY_AT + bodyBytes;
  return {
    start: blank.subarray(0, START_BYTES),
    size: blank.length,
    proofAt: bodyEnd - proofBytes,
    bodyEnd,
  };
}

export function addSignature(packet: IpPacket, block: SignatureBlock, sign?: Prover): Buffer {
  const body = buildSignatureBody(block, sign !== undefined);
  return addBlock(packet, SIGNATURE, frame(block.keyHint, body, block.sequence), sign);
}

export function addMac(packet: IpPacket, block: MacBlock, tag: Prover): Buffer {
  const clientId = Buffer.from(block.keyId, "hex").subarray(0, CLIENT_ID_BYTES);
  return addBlock(packet, MAC, frame(clientId, buildMacBody(block), block.sequence), tag);
}

function addBlock(packet: IpPacket, framing: Framing, subOption: Buffer, prove: Prover | undefined): Buffer {
  const at = blockOffset(packet);
  if (at === undefined) throw new Error("only a message with an OMNI option can be signed");
  const headerBytes = packet.bytes.length - packet.payload.length;
  const cut = headerBytes + at;
  const bytes = Buffer.concat([packet.bytes.subarray(0, cut), subOption, packet.bytes.subarray(cut)]);
  const message = bytes.subarray(headerBytes);
  const lengthAt = at - FIRST_HEADER_BYTES + 1;
  message.writeUInt8(message.readUInt8(lengthAt) + framing.size / UNIT, lengthAt);
  message.writeUInt16BE(0, CHECKSUM_AT);
  writeIpChecksum(bytes, 6);
  prove?.(coveredBytes(packet, message, at, framing)).copy(message, at + framing.proofAt);
  return bytes;
}

/** The sub-option stays in the packet, where its readers skip it. */
export function removeSignature(packet: IpPacket): Opened {
  const at = blockOffset(packet);
  if (at === undefined) return { kind: "unsigned" };
  const rest = packet.payload.subarray(at);
  const framing = [SIGNATURE, MAC].find(
    ({ start, size }) => rest.length >= size && rest.subarray(0, START_BYTES).equals(start),
  );
  if (!framing) return { kind: "unsigned" };
  const body = rest.subarray(BODY_AT, framing.bodyEnd);
  const covered = coveredBytes(packet, packet.payload, at, framing);
  if (framing === MAC) return parseMacBody(body, packet, covered);
  return { kind: "signed", ...parseSignatureBody(body), packet, signed: covered };
}

function frame(clientId: Buffer, value: Buffer, sequence: number): Buffer {
  const nonce = Buffer.alloc(8);
  nonce.writeUIntBE(sequence, 2, 6);
  const authentication = { clientId, value, nonce, confirmation: 0 };
  return frameSubOption(buildSubOption({ kind: "authentication", value: authentication }));
}

function blockOffset({ protocol, payload }: IpPacket): number | undefined {
  const kind = protocol === PROTOCOL.icmpv6 ? kindOf(payload[0]) : undefined;
  return kind && optionsOffset(kind) + FIRST_HEADER_BYTES;
}

/** The pseudo-header of RFC 8200 §8.1, and the message with zeros for its signature or tag. */
function coveredBytes(
  { source, destination }: IpPacket,
  message: Buffer,
  blockAt: number,
  framing: Framing,
): Buffer {
  const addresses = [source, destination].map((address) => addressBytes(address, 6));
  const bytes = Buffer.concat([...addresses, uint32(message.length), uint32(PROTOCOL.icmpv6), message]);
  const at = bytes.length - message.length + blockAt;
  return bytes.fill(0, at + framing.proofAt, at + framing.bodyEnd);
}
