/**
 * A `Membership` is all that a host must know to join a link. It comes from the Servers (server-poll.ts) or
 * from a file (static-link.ts).
 */
import type { Want } from "../protocol/model.ts";
import type { RuntimeConfig } from "../runtime/role-config.ts";
import type { Keyring } from "../trust/keyring.ts";
import type { Address, Prefix } from "../wire/ip/address.ts";

export interface Membership {
  readonly link: string;
  /** The enrolled name. */
  readonly name: string;
  readonly port: number;
  readonly config: Omit<RuntimeConfig, "addresses" | "keyring">;
  /** The underlay addresses at which others look for the host. Only a static link has them. */
  readonly addresses?: readonly Address[];
  /** The prefixes to ask for by DHCPv6. */
  readonly wants: readonly Want[];
  /** What the host routes into the link. */
  readonly reach: readonly Prefix[];
  /** Writes the mode of authentication and the trusted keys into the keyring. */
  fill(keyring: Keyring): void;
}

export interface MembershipSource {
  /** Unset until it is first known, and once the Servers refuse the host. Other failures leave it as it was. */
  readonly current: Membership | undefined;
  /** Why the last attempt to refresh it failed, if it did. */
  readonly failure: string | undefined;
}
