/** Stations know each other by digests. This gives them the names that people know. */

import type { AeroLink } from "../../../api/kinds.ts";
import type { InfraStatus } from "../../../api/resources/aero-link.ts";
import { enrolledName } from "../../../kube/settings/hosts.ts";
import { type NodeId, nodeId, type RoleName } from "../../../link/wire/aero/identity.ts";
import type { NeighborView, RoleView } from "../../../link/wire/inspection.ts";
import { ask, fromEach, type NoAnswer } from "./ask.ts";
import type { Installation, Post } from "./installation.ts";

export interface Station {
  readonly id: NodeId;
  readonly role: RoleName | "host";
  /** Its node, or a host's own name. For a station that this cluster has no record of, its address. */
  readonly name: string;
  /** Set if it is in a peer cluster. */
  readonly cluster?: string;
}

/** A station of this cluster, and what it says of itself. */
export interface Report {
  readonly station: Station;
  readonly view: RoleView;
}

const TITLES = { client: "node", host: "host", server: "the Server on", relay: "the Relay on" } as const;

export function titleOf({ role, name, cluster }: Station): string {
  return `${TITLES[role]} ${name}${cluster ? ` of cluster ${cluster}` : ""}`;
}

/** For tables: `server/n1`, or `east/relay/n4`. */
export function handleOf({ role, name, cluster }: Omit<Station, "id">): string {
  return [cluster, role === "client" ? "node" : role, name].filter(Boolean).join("/");
}

export class Stations {
  readonly #installation: Installation;
  readonly #byId = new Map<NodeId, Station>();
  readonly #byPlace = new Map<string, Station>();

  constructor(installation: Installation) {
    this.#installation = installation;
    for (const link of installation.links) this.#addLink(link);
    for (const { status } of installation.peers) {
      const { identity = "", relays, name } = status?.remote ?? {};
      this.#addMembers(identity, "relay", relays, name);
    }
  }

  at(link: string, { role, node }: Pick<Post, "role" | "node">): Station {
    return (
      this.#byPlace.get(`${link} ${role} ${node}`) ?? { id: `${link} ${role} ${node}`, role, name: node }
    );
  }

  withId(id: NodeId): Station | undefined {
    return this.#byId.get(id);
  }

  neighbor(link: string, { id, realm, paths }: NeighborView): Station {
    const peer = this.#installation.peers.find(
      (it) => it.spec.link === link && realm && it.status?.realm === realm,
    );
    const address = paths[0]?.endpoint.replace(/:\d+$/, "").replace(/^\[(.*)]$/, "$1");
    const cluster = peer && (peer.status?.remote?.name ?? peer.metadata.name);
    return this.#byId.get(id) ?? { id, role: "client", name: address ?? id.slice(0, 8), cluster };
  }

  /** Asks the pods. */
  report(
    posts: readonly Post[],
    { link, recheck }: { link?: string; recheck?: boolean } = {},
    onSilence?: (error: NoAnswer, post: Post) => void,
  ): Promise<Report[]> {
    const reportsOf = async (post: Post): Promise<Report[]> =>
      (await ask(this.#installation, post.pod, "stations", { recheck }))
        .filter((view) => (link ?? view.link) === view.link)
        .map((view) => ({ station: this.at(view.link, post), view }));
    return fromEach(posts, reportsOf, onSilence);
  }

  #addLink({ metadata, status }: AeroLink): void {
    const identity = status?.identity ?? "";
    const clients = this.#installation.clients
      .filter(({ spec }) => spec.link === metadata.name)
      .map((client): Station => {
        const { node } = client.spec;
        const id = nodeId(identity, "client", enrolledName(client));
        return node ? { id, role: "client", name: node } : { id, role: "host", name: client.metadata.name };
      });
    for (const client of clients) this.#byId.set(client.id, client);
    const members = [
      ...this.#addMembers(identity, "server", status?.servers),
      ...this.#addMembers(identity, "relay", status?.relays),
    ];
    for (const it of [...clients, ...members])
      this.#byPlace.set(`${metadata.name} ${it.role} ${it.name}`, it);
  }

  #addMembers(
    identity: string,
    role: RoleName,
    members: readonly InfraStatus[] = [],
    cluster?: string,
  ): Station[] {
    const stations = members.map(({ id, node }) => ({
      id: nodeId(identity, role, id),
      role,
      name: node,
      cluster,
    }));
    for (const station of stations) this.#byId.set(station.id, station);
    return stations;
  }
}
