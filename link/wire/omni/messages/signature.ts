/**
 * On an OMNI link, the signature block is an RFC 4380 authentication sub-option. It comes first in the
 * message, which then has no ICMPv6 checksum (§20).
 */

import {
  buildSignatureBody,
  parseSignatureBody,
  SIGNATURE_BODY_BYTES,
  SIGNATURE_BYTES,
  type SignatureBlock,
  type Signed,
} from "../../aero/signature.ts";
import { addressBytes } from "../../ip/address.ts";
import { type IpPacket, PROTOCOL, writeIpChecksum } from "../../ip/ip.ts";
import { uint32 } from "../../tlv.ts";
import { FIRST_HEADER_BYTES, frameSubOption, SIGNATURE_ROOM, UNIT } from "../options/option.ts";
import { buildSubOption } from "../options/sub-options.ts";
import { kindOf, optionsOffset } from "./message.ts";

/** The bytes before the client identifier, which are the same in every such sub-option of ours. */
const START = frame(Buffer.alloc(4), Buffer.alloc(SIGNATURE_BODY_BYTES), Buffer.alloc(8)).subarray(0, 6);
const BODY_AT = START.length + 4;
const SIGNATURE_AT = BODY_AT + SIGNATURE_BODY_BYTES - SIGNATURE_BYTES;
const CHECKSUM_AT = 2;

export function addSignature(
  packet: IpPacket,
  block: SignatureBlock,
  sign?: (signed: Buffer) => Buffer,
): Buffer {
  const at = blockOffset(packet);
  if (at === undefined) throw new Error("only a message with an OMNI option can be signed");
  const nonce = Buffer.alloc(8);
  nonce.writeUIntBE(block.sequence, 2, 6);
  const subOption = frame(block.keyHint, buildSignatureBody(block, sign !== undefined), nonce);
  const headerBytes = packet.bytes.length - packet.payload.length;
  const cut = headerBytes + at;
  const bytes = Buffer.concat([packet.bytes.subarray(0, cut), subOption, packet.bytes.subarray(cut)]);
  const message = bytes.subarray(headerBytes);
  const lengthAt = at - FIRST_HEADER_BYTES + 1;
  message.writeUInt8(message.readUInt8(lengthAt) + SIGNATURE_ROOM / UNIT, lengthAt);
  message.writeUInt16BE(0, CHECKSUM_AT);
  writeIpChecksum(bytes, 6);
  sign?.(signedBytes(packet, message, at)).copy(message, at + SIGNATURE_AT);
  return bytes;
}

/** The sub-option stays in the packet, where its readers skip it. */
export function removeSignature(packet: IpPacket): Signed | { readonly kind: "unsigned" } {
  const at = blockOffset(packet);
  const subOption = at === undefined ? undefined : packet.payload.subarray(at, at + SIGNATURE_ROOM);
  if (
    at === undefined ||
    subOption?.length !== SIGNATURE_ROOM ||
    !subOption.subarray(0, START.length).equals(START)
  )
    return { kind: "unsigned" };
  const body = subOption.subarray(BODY_AT, BODY_AT + SIGNATURE_BODY_BYTES);
  return {
    kind: "signed",
    ...parseSignatureBody(body),
    packet,
    signed: signedBytes(packet, packet.payload, at),
  };
}

function frame(clientId: Buffer, value: Buffer, nonce: Buffer): Buffer {
  const authentication = { clientId, value, nonce, confirmation: 0 };
  return frameSubOption(buildSubOption({ kind: "authentication", value: authentication }));
}

function blockOffset({ protocol, payload }: IpPacket): number | undefined {
  const kind = protocol === PROTOCOL.icmpv6 ? kindOf(payload[0]) : undefined;
  return kind && optionsOffset(kind) + FIRST_HEADER_BYTES;
}

/** The pseudo-header of RFC 8200 §8.1, and the message with zeros for its signature. */
function signedBytes({ source, destination }: IpPacket, message: Buffer, blockAt: number): Buffer {
  const addresses = [source, destination].map((address) => addressBytes(address, 6));
  const bytes = Buffer.concat([...addresses, uint32(message.length), uint32(PROTOCOL.icmpv6), message]);
  const signatureAt = bytes.length - message.length + blockAt + SIGNATURE_AT;
  return bytes.fill(0, signatureAt, signatureAt + SIGNATURE_BYTES);
}
