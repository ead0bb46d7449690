/**
 * A MAC block takes the place of the signature block between two nodes that have agreed on keys. It is framed in the
 * same way, and is a quarter of the size, since the key ID stands for both nodes and their epochs. The agreement
 * itself travels in an option of signed probes and their answers. docs/security.md has both layouts.
 */

import type { IpPacket } from "../ip/ip.ts";

export interface MacBlock {
  /** Names the security association, in 16 hex digits. */
  readonly keyId: string;
  /** The same numbers as in a signature block, from the same count and clock. */
  readonly sequence: number;
  readonly timestamp: number;
  /**
   * The message has no content and proves nothing. It says that its sender does not know this key ID, and its tag
   * starts with a value to echo in place of that sender's epoch.
   */
  readonly notice: boolean;
}

export interface Tagged {
  readonly kind: "tagged";
  readonly block: MacBlock;
  /** The message without its MAC block. */
  readonly packet: IpPacket;
  /** The bytes that the tag covers. */
  readonly covered: Buffer;
  readonly tag: Buffer;
}

/** One of the three messages of a key agreement. A share is an ephemeral X25519 public key. */
export interface Agreement {
  readonly step: 1 | 2 | 3;
  /** The sender's. */
  readonly share: Buffer;
  /** The receiver's. It is empty in step 1. */
  readonly echo: Buffer;
}

const AT = { flags: 0, keyId: 1, sequence: 9, timestamp: 15, tag: 21, end: 37 } as const;
export const MAC_BODY_BYTES: number = AT.end;
export const KEY_ID_BYTES: number = AT.sequence - AT.keyId;
/** HMAC-SHA-256-128 (RFC 4868 §2.3). The tag is the last field of the block. */
export const TAG_BYTES: number = AT.end - AT.tag;
export const SHARE_BYTES = 32;
const NOTICE = 0x40;
const UINT48_BYTES = 6;

/** Builds the block with zeros in place of the tag. */
export function buildMacBody({ keyId, sequence, timestamp, notice }: MacBlock): Buffer {
  const body = Buffer.allocUnsafe(AT.end).fill(0);
  body.writeUInt8(notice ? NOTICE : 0, AT.flags);
  body.write(keyId, AT.keyId, "hex");
  body.writeUIntBE(sequence, AT.sequence, UINT48_BYTES);
  body.writeUIntBE(timestamp, AT.timestamp, UINT48_BYTES);
  return body;
}

export function parseMacBody(body: Buffer, packet: IpPacket, covered: Buffer): Tagged {
  const block = {
    keyId: body.toString("hex", AT.keyId, AT.sequence),
    sequence: body.readUIntBE(AT.sequence, UINT48_BYTES),
    timestamp: body.readUIntBE(AT.timestamp, UINT48_BYTES),
    notice: (body.readUInt8(AT.flags) & NOTICE) !== 0,
  };
  return { kind: "tagged", block, packet, covered, tag: body.subarray(AT.tag) };
}

export function buildAgreement({ step, share, echo }: Agreement): Buffer {
  return Buffer.concat([Buffer.of(step), share, echo]);
}

/** Nothing for a step or a size that we do not know, which leaves room for other algorithms. */
export function parseAgreement(bytes: Buffer): Agreement | undefined {
  const [step] = bytes;
  if (step !== 1 && step !== 2 && step !== 3) return undefined;
  if (bytes.length !== 1 + (step === 1 ? 1 : 2) * SHARE_BYTES) return undefined;
  const shares = Buffer.from(bytes.subarray(1));
  return { step, share: shares.subarray(0, SHARE_BYTES), echo: shares.subarray(SHARE_BYTES) };
}
