/**
 * A token is what `aeroctl peer invite` prints. It tells the invited cluster whom to trust, and holds a private
 * key of which the inviter keeps only the public half. The invited cluster signs a ticket with it, and then has
 * no use for it.
 */
import { randomBytes } from "node:crypto";
import Type, { type Static } from "typebox";
import { clusterName, identity, publicKeys, ranges } from "../../api/fields/peer-description.ts";
import { MAX_ENDPOINTS, PeerEndpoint, type Ticket } from "../../api/resources/aero-peer.ts";
import { KEY_BYTES, PrivateKey, PublicKey, type PublicKeyText } from "../../link/trust/keys.ts";
import { parserOf } from "../../link/wire/schema.ts";

const PREFIX = "aero1.";
const PURPOSE = "peering ticket";
const NONCE_BYTES = 16;

const Token = Type.Object({
  identity: identity("Of the inviter's link."),
  name: clusterName("The inviter's."),
  publicKeys: publicKeys("Of its link."),
  endpoints: Type.Array(PeerEndpoint, { minItems: 1, maxItems: MAX_ENDPOINTS }),
  prefixes: ranges("Its ranges."),
  encryption: Type.String({ maxLength: 32 }),
  /** Seconds since 1970. */
  expires: Type.Integer({ minimum: 0, maximum: 2 ** 36 }),
  secret: Type.String({ pattern: "^[A-Za-z0-9_-]{43}$" }),
});
export type Token = Static<typeof Token>;

export function newSecret(): Token["secret"] {
  return randomBytes(KEY_BYTES).toString("base64url");
}

export function keyOfToken({ secret }: Pick<Token, "secret">): PrivateKey {
  return new PrivateKey(Buffer.from(secret, "base64url"));
}

export function formatToken(token: Token): string {
  return PREFIX + Buffer.from(JSON.stringify(token)).toString("base64url");
}

/** The error never quotes the text, which is a secret. */
export function parseToken(text: string): Token {
  const trimmed = text.trim();
  if (!trimmed.startsWith(PREFIX))
    throw new RangeError(
      `that is no token: one begins with ${PREFIX} and comes from \`aeroctl peer invite\``,
    );
  try {
    return parserOf(Token)(JSON.parse(Buffer.from(trimmed.slice(PREFIX.length), "base64url").toString()));
  } catch {
    throw new RangeError("the token is damaged or incomplete; copy all of it");
  }
}

/** `ownKeys` are those of the invited cluster's link. */
export function issueTicket(token: Token, ownKeys: readonly PublicKeyText[]): Ticket {
  const key = keyOfToken(token);
  const ticket = { nonce: randomBytes(NONCE_BYTES).toString("base64"), publicKeys: [...ownKeys] };
  const signature = key.sign(PURPOSE, signedPart(ticket)).toString("base64");
  return { invitation: key.publicKey.text, ...ticket, signature };
}

/** Whether the token's holder made it, for the link that has proven this key. */
export function isGenuine(ticket: Ticket, bearer: PublicKeyText): boolean {
  const signature = Buffer.from(ticket.signature, "base64");
  const key = PublicKey.tryParse(ticket.invitation);
  return ticket.publicKeys.includes(bearer) && key?.verify(PURPOSE, signedPart(ticket), signature) === true;
}

function signedPart({ nonce, publicKeys }: Pick<Ticket, "nonce" | "publicKeys">): Buffer {
  return Buffer.from(JSON.stringify([nonce, publicKeys]));
}
