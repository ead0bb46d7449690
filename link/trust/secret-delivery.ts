/**
 * Encrypts a secret for one node, so that it can pass through a resource that every agent may read. The form is
 * a compact JWE (RFC 7516) with ECDH-ES over X25519 (RFC 8037) and AES-256-GCM.
 */
import { createPrivateKey, createPublicKey, type KeyObject } from "node:crypto";
import { CompactEncrypt, compactDecrypt } from "jose";
import type { PrivateKey } from "./keys.ts";

const HEADER = { alg: "ECDH-ES", enc: "A256GCM" } as const;
/** What comes before an X25519 private key's own bytes in DER: RFC 8410 §7. */
const PKCS8_PREFIX = Buffer.from("302e020100300506032b656e04220420", "hex");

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
    const key = Buffer.concat([PKCS8_PREFIX, signingKey.derive("secret delivery")]);
    this.#key = createPrivateKey({ key, format: "der", type: "pkcs8" });
    this.publicKey = createPublicKey(this.#key).export({ format: "jwk" }).x as string;
  }

  async decrypt(jwe: string): Promise<Buffer> {
    const { plaintext } = await compactDecrypt(jwe, this.#key, {
      keyManagementAlgorithms: [HEADER.alg],
      contentEncryptionAlgorithms: [HEADER.enc],
    });
    return Buffer.from(plaintext);
  }
}
