/**
 * Every AERO node has an Ed25519 key (RFC 8032). It signs the node's control messages, and the node's keys for
 * other protocols derive from it.
 */

import {
  createPrivateKey,
  createPublicKey,
  hkdfSync,
  type KeyObject,
  randomBytes,
  sign,
  verify,
} from "node:crypto";
import { PUBLIC_KEY_PATTERN, TEXT_PREFIX } from "../wire/aero/key-text.ts";

export const KEY_BYTES = 32;

/** `ed25519:` and the key's 32 bytes in base64, as resources and files hold it. */
export type PublicKeyText = string;

const PUBLIC_KEY = new RegExp(PUBLIC_KEY_PATTERN);
/** What comes before the key's own bytes in DER: RFC 8410 §4 and §7. */
const SPKI_PREFIX = Buffer.from("302a300506032b6570032100", "hex");
const PKCS8_PREFIX = Buffer.from("302e020100300506032b657004220420", "hex");

export class PublicKey {
  readonly bytes: Buffer;
  #object: KeyObject | undefined;

  constructor(bytes: Buffer) {
    if (bytes.length !== KEY_BYTES)
      throw new Error(`a public key has ${KEY_BYTES} bytes, not ${bytes.length}`);
    this.bytes = Buffer.from(bytes);
  }

  /** The error does not quote the text, which may be a private key given by mistake. */
  static parse(text: PublicKeyText): PublicKey {
    const key = PublicKey.tryParse(text.trim());
    if (!key) throw new Error(`a public key is "${TEXT_PREFIX}" followed by ${KEY_BYTES} bytes in base64`);
    return key;
  }

  static tryParse(text: string | undefined): PublicKey | undefined {
    if (text === undefined || !PUBLIC_KEY.test(text)) return undefined;
    return new PublicKey(Buffer.from(text.slice(TEXT_PREFIX.length), "base64"));
  }

  get text(): PublicKeyText {
    return TEXT_PREFIX + this.bytes.toString("base64");
  }

  get object(): KeyObject {
    this.#object ??= createPublicKey({
      key: Buffer.concat([SPKI_PREFIX, this.bytes]),
      format: "der",
      type: "spki",
    });
    return this.#object;
  }

  equals(other: PublicKey | undefined): boolean {
    return other === this || other?.bytes.equals(this.bytes) === true;
  }

  verify(purpose: string, message: Buffer, signature: Buffer): boolean {
    return verify(null, labelled(purpose, message), this.object, signature);
  }
}

/** Its secret is in private fields, so a key that is logged or serialized by mistake shows only its public half. */
export class PrivateKey {
  readonly publicKey: PublicKey;
  readonly #seed: Buffer;
  readonly #object: KeyObject;

  constructor(seed: Buffer) {
    if (seed.length !== KEY_BYTES)
      throw new Error(`a private key has ${KEY_BYTES} bytes, not ${seed.length}`);
    this.#seed = Buffer.from(seed);
    this.#object = createPrivateKey({
      key: Buffer.concat([PKCS8_PREFIX, seed]),
      format: "der",
      type: "pkcs8",
    });
    const spki = createPublicKey(this.#object).export({ format: "der", type: "spki" });
    this.publicKey = new PublicKey(spki.subarray(SPKI_PREFIX.length));
  }

  static generate(): PrivateKey {
    return new PrivateKey(randomBytes(KEY_BYTES));
  }

  /** Takes what `toPem` or `openssl genpkey -algorithm ed25519` writes. */
  static fromPem(pem: string): PrivateKey {
    let jwk: { crv?: string; d?: string };
    try {
      jwk = createPrivateKey(pem).export({ format: "jwk" });
    } catch (cause) {
      throw new Error("it is not a private key in PEM form", { cause });
    }
    if (jwk.crv !== "Ed25519" || !jwk.d) throw new Error("it is not an Ed25519 key");
    return new PrivateKey(Buffer.from(jwk.d, "base64url"));
  }

  static tryFromPem(pem: string): PrivateKey | undefined {
    try {
      return PrivateKey.fromPem(pem);
    } catch {
      return undefined;
    }
  }

  get object(): KeyObject {
    return this.#object;
  }

  toPem(): string {
    return this.#object.export({ format: "pem", type: "pkcs8" }).toString();
  }

  /** A signature made for one purpose is worthless for any other. */
  sign(purpose: string, message: Buffer): Buffer {
    return sign(null, labelled(purpose, message), this.#object);
  }

  /** 32 secret bytes for another protocol, which tell nothing of this key or of those for other purposes (RFC 5869). */
  derive(purpose: string): Buffer {
    return Buffer.from(hkdfSync("sha256", this.#seed, "aerolink", purpose, KEY_BYTES));
  }
}

function labelled(purpose: string, message: Buffer): Buffer {
  return Buffer.concat([Buffer.from(`aerolink ${purpose}\0`), message]);
}
