/** The Secret that holds the links' private keys: one entry for each, named `LINK.HEX` after its public half. */
import { PrivateKey } from "../link/trust/keys.ts";
import type { Secret } from "./kinds.ts";

export function entryName(link: string, { publicKey }: PrivateKey): string {
  return `${link}.${publicKey.bytes.toString("hex")}`;
}

export function entriesOf(secret: Secret | undefined, link: string): [name: string, value: string][] {
  return Object.entries(secret?.data ?? {}).filter(([name]) => name.startsWith(`${link}.`));
}

/** A damaged entry counts as a key that is lost. */
export function keysOf(secret: Secret | undefined, link: string): PrivateKey[] {
  return entriesOf(secret, link).flatMap(
    ([, value]) => PrivateKey.tryFromPem(Buffer.from(value, "base64").toString()) ?? [],
  );
}
