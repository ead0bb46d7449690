/**
 * The cryptography of a security association: ephemeral X25519 (RFC 7748), HKDF-SHA-256 (RFC 5869), and
 * HMAC-SHA-256-128 (RFC 4868). The caller authenticates the shares.
 */

import {
  createHmac,
  createPrivateKey,
  createPublicKey,
  createSecretKey,
  diffieHellman,
  hkdfSync,
  type KeyObject,
  timingSafeEqual,
} from "node:crypto";
import type { NodeId } from "../wire/aero/identity.ts";
import { KEY_ID_BYTES, TAG_BYTES } from "../wire/aero/mac.ts";

/** What comes before an X25519 private key's own bytes in DER: RFC 8410 §7. */
const PKCS8_PREFIX = Buffer.from("302e020100300506032b656e04220420", "hex");
const LABEL = Buffer.from("aerolink security association\0");
const MAC_KEY_BYTES = 32;

/** One end of an agreement. All of it goes into the keys. */
export interface Party {
  /** It is made from the link's identity, so the keys are bound to the link too. */
  readonly id: NodeId;
  readonly epoch: string;
  readonly share: Buffer;
}

export interface AgreedKeys {
  readonly keyId: string;
  readonly outbound: MacKey;
  readonly inbound: MacKey;
}

export function x25519Key(secret: Buffer): KeyObject {
  return createPrivateKey({ key: Buffer.concat([PKCS8_PREFIX, secret]), format: "der", type: "pkcs8" });
}

/** In base64url. */
export function x25519PublicKey(key: KeyObject): string {
  return createPublicKey(key).export({ format: "jwk" }).x as string;
}

/** An X25519 key for one agreement. */
export class EphemeralKey {
  readonly share: Buffer;
  readonly #object: KeyObject;

  constructor(random: Buffer) {
    this.#object = x25519Key(random);
    this.share = Buffer.from(x25519PublicKey(this.#object), "base64url");
  }

  /** One of the two parties has our share. Returns nothing if the other's is of small order (RFC 7748 §6.1). */
  agree(initiator: Party, responder: Party): AgreedKeys | undefined {
    const isInitiator = initiator.share === this.share;
    const secret = this.#sharedSecret((isInitiator ? responder : initiator).share);
    if (!secret) return undefined;
    const parties = [initiator, responder].flatMap(({ id, epoch, share }) => [
      Buffer.from(id + epoch, "hex"),
      share,
    ]);
    const info = Buffer.concat([LABEL, ...parties]);
    const bytes = Buffer.from(hkdfSync("sha256", secret, "", info, 2 * MAC_KEY_BYTES + KEY_ID_BYTES));
    const key = (ofInitiator: boolean): MacKey =>
      new MacKey(bytes.subarray(ofInitiator ? 0 : MAC_KEY_BYTES).subarray(0, MAC_KEY_BYTES));
    const keyId = bytes.toString("hex", 2 * MAC_KEY_BYTES);
    return { keyId, outbound: key(isInitiator), inbound: key(!isInitiator) };
  }

  #sharedSecret(share: Buffer): Buffer | undefined {
    try {
      const key = { kty: "OKP", crv: "X25519", x: share.toString("base64url") };
      return diffieHellman({ privateKey: this.#object, publicKey: createPublicKey({ key, format: "jwk" }) });
    } catch {
      return undefined;
    }
  }
}

/** The key of one direction. */
export class MacKey {
  readonly #object: KeyObject;

  constructor(bytes: Buffer) {
    this.#object = createSecretKey(bytes);
  }

  tag(message: Buffer): Buffer {
    return createHmac("sha256", this.#object).update(message).digest().subarray(0, TAG_BYTES);
  }

  verify(message: Buffer, tag: Buffer): boolean {
    return timingSafeEqual(this.tag(message), tag);
  }
}
