/** A host's place on a link, whether Servers told it or a file. */
import { createHash } from "node:crypto";
import type { Want } from "../roles/model.ts";
import type { StationConfig } from "../runtime/station.ts";
import type { Keyring } from "../trust/keyring.ts";
import type { Family, Prefix } from "../wire/address.ts";

export interface Membership {
  readonly link: string;
  /** The enrolled name. */
  readonly name: string;
  readonly port: number;
  readonly config: Omit<StationConfig, "addresses" | "keyring">;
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
  readonly trouble: string | undefined;
}

/** A host has one holder for each family, so it gets the same prefixes whenever it returns. */
export function hostHolderId(enrolledName: string, family: Family): string {
  return createHash("sha256").update(`${enrolledName}/${family}`).digest("hex").slice(0, 32);
}
