/** Who a station is and whose keys it knows. Whoever runs the station keeps it up to date while it runs. */

import type { NodeId } from "../wire/aero/identity.ts";
import type { Address, Prefix } from "../wire/ip/address.ts";
import type { PrivateKey, PublicKey } from "./keys.ts";

/**
 * `required`: only proven messages are taken. `optional`: messages are signed, and taken whether proven or not,
 * as a link needs while some of its stations cannot sign. `none`: messages only name their sender.
 */
export type AuthenticationMode = "required" | "optional" | "none";

/** 16 hex digits that name one admission of a Client. It lasts through changes of key, and is what gets revoked. */
export type EnrolmentId = string;

export interface KnownNode {
  readonly keys: readonly PublicKey[];
  /** Only a Client has one. */
  readonly enrolment?: EnrolmentId;
  /** Known to a Server, of its link's Clients. */
  readonly terms?: ClientTerms;
}

/** What a Client's enrolment says, beside its keys. */
export interface ClientTerms {
  readonly name: string;
  /** Where it is found from beyond a 1:1 NAT that its Server is behind too. */
  readonly publicAddresses: readonly Address[];
  /** It has no direct neighbors: its Servers are its security gateways (draft-templin-aerolink-55 §3.21). */
  readonly viaGateway: boolean;
  /** It holds these without asking (§3.25). */
  readonly staticLeases: readonly { readonly holderId: string; readonly prefix: Prefix }[];
}

export interface Directory {
  get(id: NodeId): KnownNode | undefined;
}

export interface OwnKeys {
  readonly current: PrivateKey;
  /** The key that will sign next. Each message announces it, so that direct neighbors follow the change. */
  readonly next?: PublicKey;
}

export class Keyring {
  readonly self: NodeId;
  mode: AuthenticationMode = "none";
  own: OwnKeys | undefined;
  readonly #directories = new Map<string, Directory>();
  readonly #revoked = new Map<string, ReadonlySet<EnrolmentId>>();

  constructor(self: NodeId) {
    this.self = self;
  }

  /** Replaces what one source, such as "members" or "peers", knows. A `Map` will do, and may change afterwards. */
  setDirectory(source: string, directory: Directory): void {
    this.#directories.set(source, directory);
  }

  /** Of two sources that know a station, the one that was first set wins. */
  find(id: NodeId): KnownNode | undefined {
    for (const directory of this.#directories.values()) {
      const node = directory.get(id);
      if (node) return node;
    }
    return undefined;
  }

  setRevoked(source: string, enrolments: Iterable<EnrolmentId>): void {
    this.#revoked.set(source, new Set(enrolments));
  }

  isRevoked(enrolment: EnrolmentId): boolean {
    return this.#revoked.values().some((enrolments) => enrolments.has(enrolment));
  }
}
