import type { AeroClient } from "../api/kinds.ts";
import { clientName } from "../api/names.ts";
import { isTerminating } from "../api/object.ts";
import type { WatchCache } from "../kube/cache/watch-cache.ts";
import { clearTextRefusal, enrolledName, termsOf } from "../kube/settings/hosts.ts";
import type { ResolvedLink } from "../kube/settings/settings.ts";
import { enrolmentOf } from "../kube/settings/trust.ts";
import type { Directory, KnownNode } from "../link/trust/keyring.ts";
import { PublicKey } from "../link/trust/keys.ts";
import { type NodeId, nodeId } from "../link/wire/aero/identity.ts";

/** The ClientDirectory gives a Server's keyring the public keys and terms of the link's Clients, by node ID. */
export class ClientDirectory implements Directory {
  readonly #clients: WatchCache<AeroClient>;
  readonly #clientsById = new Map<NodeId, KnownNode>();
  #link: Pick<ResolvedLink, "identity" | "encryption"> | undefined;

  constructor(clients: WatchCache<AeroClient>) {
    this.#clients = clients;
    clients.onChange(({ type, object }) => this.#note(object, type === "deleted"));
  }

  /** Clients' ids derive from the link's identity, and its encryption decides which hosts may join. */
  configure({ identity, encryption }: Pick<ResolvedLink, "identity" | "encryption">): void {
    if (identity === this.#link?.identity && encryption === this.#link.encryption) return;
    this.#link = { identity, encryption };
    this.#clientsById.clear();
    for (const client of this.#clients.values()) this.#note(client, false);
  }

  get(id: NodeId): KnownNode | undefined {
    return this.#clientsById.get(id);
  }

  #note(client: AeroClient, deleted: boolean): void {
    const { link, node, publicKey, nextPublicKey } = client.spec;
    // A node has one AeroClient on a link. Another that names it must not speak for it.
    if (!this.#link || (node && client.metadata.name !== clientName(node, link))) return;
    const id = nodeId(this.#link.identity, "client", enrolledName(client));
    const keys = [publicKey, nextPublicKey].flatMap((text) => PublicKey.tryParse(text) ?? []);
    const isRefused = clearTextRefusal(client, this.#link.encryption) !== undefined;
    if (deleted || isRefused || isTerminating(client) || keys.length === 0) this.#clientsById.delete(id);
    else this.#clientsById.set(id, { keys, enrolment: enrolmentOf(client), terms: termsOf(client) });
  }
}
