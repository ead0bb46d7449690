/**
 * Links' private keys are kept in Secrets. Each key is an entry named `LINK.HEX`, after its public half.
 *
 * The operator alone reads `aerolink-link-keys`, which has every link's keys and record, and is what a
 * backup needs. It copies each link's current keys to a Secret that only that link's pods can read.
 */

import type { Secret } from "../../api/kinds.ts";
import { PrivateKey } from "../../link/trust/keys.ts";

/** Ends the name of a key that a restore has displaced. Nothing uses it, and nothing deletes it. */
export const UNUSED_SUFFIX = ".unused";

/** The Secret from which a link's Servers and Relays read its keys. */
export function keysSecretName(link: string): string {
  return `aerolink-keys-${link}`;
}

/** The Secret from which a link's Relays read the secrets of its AeroTunnels. */
export function tunnelsSecretName(link: string): string {
  return `aerolink-tunnels-${link}`;
}

export function entryName(link: string, { publicKey }: PrivateKey): string {
  return `${link}.${publicKey.bytes.toString("hex")}`;
}

/** The keys as a Secret's `data`. */
export function keyEntries(link: string, keys: readonly PrivateKey[], suffix = ""): Record<string, string> {
  return Object.fromEntries(
    keys.map((key) => [entryName(link, key) + suffix, Buffer.from(key.toPem()).toString("base64")]),
  );
}

/** A damaged entry counts as a key that is lost. */
export function keysOf(secret: Secret | undefined, link: string): PrivateKey[] {
  return Object.entries(secret?.data ?? {})
    .filter(([name]) => name.startsWith(`${link}.`) && !name.endsWith(UNUSED_SUFFIX))
    .flatMap(([, value]) => PrivateKey.tryFromPem(Buffer.from(value, "base64").toString()) ?? []);
}
