/**
 * A `Keyring` holds an AERO node's own ID and keys, and the public keys of the nodes that it trusts. The
 * program that runs the node updates it in place, and the protocol reads it for each control message.
 */

import type { NodeId } from "../wire/aero/identity.ts";
import type { Address, Prefix } from "../wire/ip/address.ts";
import type { PrivateKey, PublicKey } from "./keys.ts";

/**
 * With `required`, a message is accepted only with a good signature. With `optional`, messages are signed but
 * accepted either way, which a link needs while its mode changes. With `none`, messages only name their
 * sender.
 */
export type AuthenticationMode = "required" | "optional" | "none";

/**
 * An enrolment is one admission of a Client to the link: the life of its AeroClient. Its ID is 16 hex digits,
 * lasts through changes of key, and is what gets revoked.
 */
export type EnrolmentId = string;

export interface KnownNode {
  readonly keys: readonly PublicKey[];
  /** Only a Client has one. */
  readonly enrolment?: EnrolmentId;
  /** Only a Server has these, for the Clients of its link. */
  readonly terms?: ClientTerms;
}

/** What a Client's enrolment says, beside its keys. */
export interface ClientTerms {
  readonly name: string;
  /** The Client's addresses outside a 1:1 NAT. Its Server cannot see them if it is behind the same NAT. */
  readonly publicAddresses: readonly Address[];
  /** It has no direct neighbors: its Servers are its security gateways (draft-templin-aerolink-55 §3.21). */
  readonly viaGateway: boolean;
  /** The Client holds these prefixes with no DHCPv6 exchange (§3.25). */
  readonly staticLeases: readonly { readonly holderId: string; readonly prefix: Prefix }[];
}

/** A directory is one source of other nodes' keys, such as the link's status or its AeroClients. */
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

  /**
   * Replaces the directory of one source, such as "infra" or "peers". A `Map` will do, and may change
   * afterwards.
   */
  setDirectory(source: string, directory: Directory): void {
    this.#directories.set(source, directory);
  }

  /** If two sources know a node, the one that was set first wins. */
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
