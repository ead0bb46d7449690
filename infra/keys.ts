import { type AeroLink, SECRETS, type Secret } from "../api/kinds.ts";
import { WatchCache } from "../kube/cache/watch-cache.ts";
import { keysOf, keysSecretName } from "../kube/settings/link-keys.ts";
import { linkTrust } from "../kube/settings/trust.ts";
import { Keyring } from "../link/trust/keyring.ts";
import type { PrivateKey } from "../link/trust/keys.ts";
import { trustLink } from "../link/trust/link-trust.ts";
import { nodeId } from "../link/wire/aero/identity.ts";
import type { InfraContext } from "./context.ts";

/** InfraKeys keeps a Server's or Relay's keyring in step with its AeroLink and the Secret of that link's keys. */
export class InfraKeys {
  readonly secret: WatchCache<Secret>;
  readonly #context: InfraContext;
  #keyring: Keyring | undefined;
  /** The private keys that the link lists, in its order. They are kept even if the Secret loses them. */
  #held: PrivateKey[] = [];

  constructor(context: InfraContext) {
    const { api, link, namespace, log } = context;
    this.#context = context;
    const fieldSelector = `metadata.name=${keysSecretName(link)}`;
    this.secret = new WatchCache(api, SECRETS, { log, namespace, fieldSelector });
  }

  /**
   * Returns the same keyring for as long as the node ID stays the same, and nothing until there is a key to sign
   * with.
   */
  follow(link: AeroLink, id: number): Keyring | undefined {
    const trust = linkTrust(link);
    if (!trust) return undefined;
    const self = nodeId(trust.identity, this.#context.name, id);
    if (this.#keyring?.self !== self) this.#keyring = new Keyring(self);
    trustLink(this.#keyring, trust);

    const [secret] = this.secret.values();
    const known = [...this.#held, ...keysOf(secret, link.metadata.name)];
    this.#held = trust.publicKeys.flatMap((text) => known.find((key) => key.publicKey.text === text) ?? []);
    const [current, other] = this.#held;
    const next = link.status?.keyRotation === "announcing" ? other?.publicKey : undefined;
    if (current) this.#keyring.own = { current, next };
    return this.#keyring.own && this.#keyring;
  }

  whyNotReady(): string | undefined {
    if (this.#keyring?.own) return undefined;
    const { failure } = this.secret;
    return `waiting for the link's key in Secret ${keysSecretName(this.#context.link)}${failure ? `: ${failure}` : ""}`;
  }
}
