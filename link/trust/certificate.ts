/**
 * TLS insists on an X.509 certificate (RFC 5280 §4.1), so a node makes its own. The node's key is the issuer,
 * and signs for a derived key that serves TLS alone. The DER is written here, since Node.js reads certificates
 * but cannot write them.
 */
import { sign, type X509Certificate } from "node:crypto";
import { KEY_BYTES, PrivateKey, PublicKey } from "./keys.ts";

const TAG = {
  integer: 0x02,
  bits: 0x03,
  text: 0x0c,
  utcTime: 0x17,
  time: 0x18,
  sequence: 0x30,
  set: 0x31,
} as const;
const ED25519 = Buffer.from("300506032b6570", "hex"); // RFC 8410 §3
const COMMON_NAME = Buffer.from("0603550403", "hex");
const ISSUER = new RegExp(`^CN=([0-9a-f]{${2 * KEY_BYTES}})$`);

/**
 * Returns the TLS key and its certificate in PEM form. The certificate never expires: trust ends when the key
 * is no longer pinned, whatever the clocks say.
 */
export function issueCertificate(issuer: PrivateKey): { readonly key: string; readonly cert: string } {
  const subject = new PrivateKey(issuer.derive("tls"));
  const body = der(
    TAG.sequence,
    der(TAG.integer, Buffer.from([1])),
    ED25519,
    nameOf(issuer.publicKey),
    der(
      TAG.sequence,
      der(TAG.utcTime, Buffer.from("700101000000Z")),
      der(TAG.time, Buffer.from("99991231235959Z")),
    ),
    nameOf(subject.publicKey),
    subject.publicKey.object.export({ format: "der", type: "spki" }),
  );
  const signature = der(TAG.bits, Buffer.from([0]), sign(null, body, issuer.object));
  const lines = der(TAG.sequence, body, ED25519, signature)
    .toString("base64")
    .replace(/.{1,64}/g, "$&\n");
  return { key: subject.toPem(), cert: `-----BEGIN CERTIFICATE-----\n${lines}-----END CERTIFICATE-----\n` };
}

/** The key that a certificate names as its issuer, if that key did sign it. */
export function issuerOf(certificate: X509Certificate): PublicKey | undefined {
  const hex = ISSUER.exec(certificate.issuer)?.[1];
  const key = hex === undefined ? undefined : new PublicKey(Buffer.from(hex, "hex"));
  return key && certificate.verify(key.object) ? key : undefined;
}

function nameOf(key: PublicKey): Buffer {
  const value = der(TAG.text, Buffer.from(key.bytes.toString("hex")));
  return der(TAG.sequence, der(TAG.set, der(TAG.sequence, COMMON_NAME, value)));
}

function der(tag: number, ...parts: readonly Buffer[]): Buffer {
  const body = Buffer.concat(parts);
  const { length } = body;
  const size =
    length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}
