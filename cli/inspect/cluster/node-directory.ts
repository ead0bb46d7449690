/**
 * On a link, Clients, Servers and Relays know each other by IDs that are hashes. This file turns those into the
 * names of Kubernetes nodes, hosts and clusters.
 */

import type { AeroLink } from "../../../api/kinds.ts";
import type { InfraStatus } from "../../../api/resources/aero-link.ts";
import { enrolledName } from "../../../kube/settings/hosts.ts";
import { type NodeId, nodeId, type RoleName } from "../../../link/wire/aero/identity.ts";
import type { NeighborView, RoleView } from "../../../link/wire/inspection.ts";
import { ask, fromEach, type NoAnswer } from "./ask.ts";
import type { Installation, RolePod } from "./installation.ts";

/** An AERO node is one Client, Server or Relay of a link. One Kubernetes node may run several. */
export interface AeroNode {
  readonly id: NodeId;
  readonly role: RoleName | "host";
  /** Its Kubernetes node, or a host's own name. For one that this cluster has no record of, its address. */
  readonly name: string;
  /** Set if it is in a peer cluster. */
  readonly cluster?: string;
}

/** An AERO node of this cluster, with the state that it reports. */
export interface Report {
  readonly node: AeroNode;
  readonly view: RoleView;
}

const TITLES = { client: "node", host: "host", server: "the Server on", relay: "the Relay on" } as const;

export function titleOf({ role, name, cluster }: AeroNode): string {
  return `${TITLES[role]} ${name}${cluster ? ` of cluster ${cluster}` : ""}`;
}

/** For tables: `server/n1`, or `east/relay/n4`. */
export function handleOf({ role, name, cluster }: Omit<AeroNode, "id">): string {
  return [cluster, role === "client" ? "node" : role, name].filter(Boolean).join("/");
}

/** The directory finds an AERO node by its ID, or by its link, role and Kubernetes node. */
export class NodeDirectory {
  readonly #installation: Installation;
  readonly #byId = new Map<NodeId, AeroNode>();
  readonly #byPlace = new Map<string, AeroNode>();

  constructor(installation: Installation) {
    this.#installation = installation;
    for (const link of installation.links) this.#addLink(link);
    for (const { status } of installation.peers) {
      const { identity = "", relays, name } = status?.remote ?? {};
      this.#addInfra(identity, "relay", relays, name);
    }
  }

  at(link: string, { role, node }: Pick<RolePod, "role" | "node">): AeroNode {
    return (
      this.#byPlace.get(`${link} ${role} ${node}`) ?? { id: `${link} ${role} ${node}`, role, name: node }
    );
  }

  withId(id: NodeId): AeroNode | undefined {
    return this.#byId.get(id);
  }

  neighbor(link: string, { id, realm, paths }: NeighborView): AeroNode {
    const peer = this.#installation.peers.find(
      (it) => it.spec.link === link && realm && it.status?.realm === realm,
    );
    const address = paths[0]?.endpoint.replace(/:\d+$/, "").replace(/^\[(.*)]$/, "$1");
    const cluster = peer && (peer.status?.remote?.name ?? peer.metadata.name);
    return this.#byId.get(id) ?? { id, role: "client", name: address ?? id.slice(0, 8), cluster };
  }

  /** Asks each pod for the state of its roles. Pods of every release know the question as "stations". */
  report(
    rolePods: readonly RolePod[],
    { link, recheck }: { link?: string; recheck?: boolean } = {},
    onSilence?: (error: NoAnswer, rolePod: RolePod) => void,
  ): Promise<Report[]> {
    const reportsOf = async (rolePod: RolePod): Promise<Report[]> =>
      (await ask(this.#installation, rolePod.pod, "stations", { recheck }))
        .filter((view) => (link ?? view.link) === view.link)
        .map((view) => ({ node: this.at(view.link, rolePod), view }));
    return fromEach(rolePods, reportsOf, onSilence);
  }

  #addLink({ metadata, status }: AeroLink): void {
    const identity = status?.identity ?? "";
    const clients = this.#installation.clients
      .filter(({ spec }) => spec.link === metadata.name)
      .map((client): AeroNode => {
        const { node } = client.spec;
        const id = nodeId(identity, "client", enrolledName(client));
        return node ? { id, role: "client", name: node } : { id, role: "host", name: client.metadata.name };
      });
    for (const client of clients) this.#byId.set(client.id, client);
    const infra = [
      ...this.#addInfra(identity, "server", status?.servers),
      ...this.#addInfra(identity, "relay", status?.relays),
    ];
    for (const it of [...clients, ...infra]) this.#byPlace.set(`${metadata.name} ${it.role} ${it.name}`, it);
  }

  #addInfra(
    identity: string,
    role: RoleName,
    statuses: readonly InfraStatus[] = [],
    cluster?: string,
  ): AeroNode[] {
    const nodes = statuses.map(({ id, node }) => ({
      id: nodeId(identity, role, id),
      role,
      name: node,
      cluster,
    }));
    for (const it of nodes) this.#byId.set(it.id, it);
    return nodes;
  }
}
