/** These types are the contract between the `Supervisor` and the two programs that it runs. */
import type { AeroLink } from "../api/kinds.ts";
import type { InfraSettings, ResolvedLink } from "../kube/settings/settings.ts";
import type { InfraOptions } from "../link/runtime/infra/infra.ts";
import type { RuntimeConfig } from "../link/runtime/role-config.ts";
import type { Keyring } from "../link/trust/keyring.ts";
import type { PrivateKey } from "../link/trust/keys.ts";

/** A Server's or Relay's configuration comes from its AeroLink and from the Secret of that link's keys. */
export interface InfraConfig {
  readonly link: AeroLink;
  readonly settings: ResolvedLink;
  /** Its own entry in the link's status. */
  readonly self: InfraSettings;
  readonly keyring: Keyring;
  /** The key that it signs with now. */
  readonly key: PrivateKey;
}

/**
 * An InfraProgram is what a Server does differently from a Relay. It lasts as long as the process, and so do its
 * watch caches. Its runtime is replaced whenever the link's identity, or its own ID or port, changes.
 */
export interface InfraProgram {
  /** Resolves once its caches are synced. */
  start(): Promise<void>;
  /** No runtime is started or configured while this gives a reason. */
  whyNotReady(): string | undefined;
  /** Called before the runtime is started or configured. */
  configure(config: InfraConfig): void | Promise<void>;
  startRuntime(options: InfraOptions): Promise<RuntimeHandle>;
  stop(): Promise<void>;
}

export interface RuntimeHandle {
  configure(config: RuntimeConfig): void;
  whyNotReady(): string | undefined;
  stop(): Promise<void>;
}
