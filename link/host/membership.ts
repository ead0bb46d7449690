/** A host's place on a link, whether Servers told it or a file. */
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
  /** Where others look for the host, if it is told. */
  readonly addresses?: readonly Address[];
  /** Each is asked for by DHCPv6. */
  readonly wants: readonly Want[];
  /** What the host routes into the link. */
  readonly reach: readonly Prefix[];
  /** Says whose keys to trust. */
  fill(keyring: Keyring): void;
}

export interface MembershipSource {
  /** Nothing until it is first known. It outlasts any trouble. */
  readonly current: Membership | undefined;
  /** What is wrong just now. */
  readonly failure: string | undefined;
}
