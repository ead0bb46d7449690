/**
 * A `LinkTrust` is the plain data from which every node learns whom to trust on its link: the Servers' and
 * Relays' keys, the mode of authentication, and the revoked Clients.
 */
import { nodeId } from "../wire/aero/identity.ts";
import type { AuthenticationMode, EnrolmentId, Keyring } from "./keyring.ts";
import { type PrivateKey, PublicKey, type PublicKeyText } from "./keys.ts";

export interface LinkTrust {
  readonly identity: string;
  readonly mode: AuthenticationMode;
  /** The public keys that all Servers and Relays share. The first signs. */
  readonly publicKeys: readonly PublicKeyText[];
  readonly revoked: readonly EnrolmentId[];
  /** The numeric IDs of the Servers, and below of the Relays. */
  readonly servers: readonly number[];
  readonly relays: readonly number[];
}

/** The key that a link's Servers and Relays share. */
export interface LinkKeys {
  readonly own: PrivateKey;
  /** The one that signs, and during a rotation a second. */
  readonly accepted: readonly PublicKeyText[];
}

/** From the keyring of a Server or Relay that has its key. */
export function linkKeysOf(keyring: Keyring): LinkKeys {
  if (!keyring.own) throw new Error("the keyring does not hold the link's key");
  const listed = keyring.find(keyring.self)?.keys ?? [];
  return { own: keyring.own.current, accepted: listed.map(({ text }) => text) };
}

export function trustLink(keyring: Keyring, trust: LinkTrust): void {
  const node = { keys: trust.publicKeys.map(PublicKey.parse) };
  const ids = [
    ...trust.servers.map((id) => nodeId(trust.identity, "server", id)),
    ...trust.relays.map((id) => nodeId(trust.identity, "relay", id)),
  ];
  keyring.mode = trust.mode;
  keyring.setDirectory("infra", new Map(ids.map((id) => [id, node])));
  keyring.setRevoked("link", trust.revoked);
}
