import { PrivateKey } from "../../../../../link/trust/keys.ts";

export const keyOf = (letter) => new PrivateKey(Buffer.alloc(32, letter)).publicKey.text;

/** Of the cluster with this hex digit for a name. */
export function descriptionOf(letter) {
  const lists = { relays: [], prefixes: [], beyond: [], acceptedPrefixes: [] };
  return {
    identity: letter.repeat(32),
    name: letter,
    publicKeys: [keyOf(letter)],
    port: 8060,
    encryption: "none",
    ...lists,
  };
}
