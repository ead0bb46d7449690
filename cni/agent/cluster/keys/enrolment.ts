import type { AeroClient, AeroLink } from "../../../../api/kinds.ts";
import type { MergePatch } from "../../../../api/object.ts";
import type { KeyFolder } from "../../../../link/trust/key-folder.ts";
import type { Keyring } from "../../../../link/trust/keyring.ts";
import type { PrivateKey } from "../../../../link/trust/keys.ts";

/** Direct neighbors hear of the next key from our probes, of which some may be lost. */
const ANNOUNCING_PROBES = 7;

export type Registration = MergePatch<AeroClient["spec"]>;

/**
 * An Enrolment makes and rotates the node's signing key on one link. Only the public half leaves the node, for the
 * node's AeroClient.
 */
export class Enrolment {
  readonly keyring: Keyring;
  readonly #folder: KeyFolder;
  /** A key that the AeroClient does not show yet. */
  #pending: { readonly key: PrivateKey; readonly uid: string } | undefined;
  #announced: { readonly key: PrivateKey; readonly since: number } | undefined;

  constructor(keyring: Keyring, folder: KeyFolder) {
    this.keyring = keyring;
    this.#folder = folder;
  }

  /** Chooses the key to sign with, and returns what must change in the AeroClient, if anything. */
  follow(now: number, link: AeroLink, { metadata, spec }: AeroClient): Registration | undefined {
    const { keys, probeIntervalMs } = link.spec;
    const current = this.#folder.get(spec.publicKey);
    const next = this.#folder.get(spec.nextPublicKey);
    const { key: pending, uid } = this.#pending ?? {};
    if (uid !== metadata.uid || pending === current || pending === next) this.#pending = undefined;
    this.#folder.keepOnly([current, next, this.#pending?.key].filter((key) => key !== undefined));

    if (!current) {
      // Never an earlier key: its AeroClient may have been deleted because it was stolen.
      const key = this.#propose(metadata.uid);
      this.keyring.own = { current: key };
      return { publicKey: key.publicKey.text, nextPublicKey: null, keyGeneration: keys.nodes };
    }
    if (!next) {
      this.keyring.own = { current };
      if ((spec.keyGeneration ?? 0) === keys.nodes && spec.nextPublicKey === undefined) return undefined;
      return { nextPublicKey: this.#propose(metadata.uid).publicKey.text };
    }
    if (this.#announced?.key !== next) this.#announced = { key: next, since: now };
    const overlapMs = Math.max(keys.overlapSeconds * 1000, ANNOUNCING_PROBES * probeIntervalMs);
    if (now - this.#announced.since < overlapMs) {
      this.keyring.own = { current, next: next.publicKey };
      return undefined;
    }
    this.keyring.own = { current: next };
    return { publicKey: next.publicKey.text, nextPublicKey: null, keyGeneration: keys.nodes };
  }

  #propose(uid: string): PrivateKey {
    this.#pending ??= { key: this.#folder.create(), uid };
    return this.#pending.key;
  }
}
