/**
 * Encrypts a secret for one node, so that it can pass through a resource that every agent may read. The form is
 * a compact JWE (RFC 7516) with ECDH-ES over X25519 (RFC 8037) and AES-256-GCM.
 */
import type { KeyObject } from "node:crypto";
import { CompactEncrypt, compactDecrypt } from "jose";
import { x25519Key, x25519PublicKey } from "./key-agreement.ts";
import type { PrivateKey } from "./keys.ts";

const HEADER = { alg: "ECDH-ES", enc: "A256GCM" } as const;

/** Rejects if `recipient` is no usable key. */
export function encryptFor(recipient: string, secret: Buffer): Promise<string> {
  return new CompactEncrypt(secret)
    .setProtectedHeader(HEADER)
    .encrypt({ kty: "OKP", crv: "X25519", x: recipient });
}

/**
 * A `Recipient` decrypts the secrets for one node. Its key derives from the node's signing key, so it needs no
 * file, and rotates along with that.
 */
export class Recipient {
  readonly publicKey: string;
  readonly #key: KeyObject;

  constructor(signingKey: PrivateKey) {
    this.#key = x25519Key(signingKey.derive("secret delivery"));
    this.publicKey = x25519PublicKey(this.#key);
  }

  async decrypt(jwe: string): Promise<Buffer> {
    const { plaintext } = await compactDecrypt(jwe, this.#key, {
      keyManagementAlgorithms: [HEADER.alg],
      contentEncryptionAlgorithms: [HEADER.enc],
    });
    return Buffer.from(plaintext);
  }
}
