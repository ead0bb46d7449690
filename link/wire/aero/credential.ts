/**
 * A credential holds a Client's public keys. The Client's Server writes it into a Predirect or Redirect, so
 * that the new neighbor can verify the Client's signatures without asking the Kubernetes API.
 */
import { EPOCH_BYTES } from "./signature.ts";

export interface Credential {
  /** The Client's `EnrolmentId`, as 16 hex digits. */
  readonly enrolment: string;
  /** The Client's epoch, as its Server last saw it. */
  readonly epoch: string;
  /** One public key, or two while they rotate. */
  readonly keys: readonly Buffer[];
}

export const ENROLMENT_BYTES = 8;
const FIXED_BYTES = ENROLMENT_BYTES + EPOCH_BYTES;
const KEY_BYTES = 32;

/** The size of every credential. A single key is written twice. */
const CREDENTIAL_BYTES: number = FIXED_BYTES + 2 * KEY_BYTES;

export function buildCredential({ enrolment, epoch, keys }: Credential): Buffer {
  return Buffer.concat([Buffer.from(enrolment + epoch, "hex"), ...keys, ...keys], CREDENTIAL_BYTES);
}

/** Padding may follow it. */
export function parseCredential(bytes: Buffer): Credential | undefined {
  if (bytes.length < CREDENTIAL_BYTES) return undefined;
  return {
    enrolment: bytes.toString("hex", 0, ENROLMENT_BYTES),
    epoch: bytes.toString("hex", ENROLMENT_BYTES, FIXED_BYTES),
    keys: [FIXED_BYTES, FIXED_BYTES + KEY_BYTES].map((start) => bytes.subarray(start, start + KEY_BYTES)),
  };
}
