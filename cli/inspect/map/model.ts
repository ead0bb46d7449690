/** The model is what the map shows: clusters, their AERO nodes, and the paths that are being probed. */

import type { AeroLink } from "../../../api/kinds.ts";
import { isReady } from "../../../kube/resources/conditions.ts";
import { clusterNameOf } from "../../../kube/resources/peering.ts";
import { nodeId } from "../../../link/wire/aero/identity.ts";
import type { PathView } from "../../../link/wire/inspection.ts";
import { byName, type Installation } from "../cluster/installation.ts";
import type { AeroNode, NodeDirectory, Report } from "../cluster/node-directory.ts";
import { resourceFindings } from "../health/resources.ts";

/** `map -o json` prints this, so its keys stay as released: `stations` are AERO nodes, and `trouble` is a fault. */
export interface MapModel {
  readonly link: string;
  readonly time: string;
  /** Our own comes first. */
  readonly clusters: readonly MapCluster[];
  readonly paths: readonly MapPath[];
}

export interface MapCluster {
  readonly name: string;
  readonly trouble?: string;
  readonly ranges: readonly string[];
  readonly stations: readonly MapNode[];
}

export interface MapNode extends Omit<AeroNode, "cluster"> {
  readonly trouble?: string;
}

/** Both ends may probe a path. This is the view of the first that does, unless the other finds it down. */
export interface MapPath extends Pick<PathView, "underlay" | "state" | "mtu" | "roundTripMs"> {
  readonly from: string;
  readonly to: string;
  readonly isDirect: boolean;
}

export function buildModel(
  installation: Installation,
  directory: NodeDirectory,
  link: AeroLink,
  nodes: readonly string[],
  reports: readonly Report[],
): MapModel {
  const { name } = link.metadata;
  const seen = new Map<string, AeroNode>();
  const note = (node: AeroNode): AeroNode => {
    seen.set(node.id, node);
    return node;
  };
  const peers = installation.peers.filter(({ spec }) => spec.link === name);
  const own = installation.clients.filter(
    ({ spec }) => spec.link === name && spec.node && nodes.includes(spec.node),
  );
  for (const { spec } of own) note(directory.at(name, { role: "client", node: spec.node ?? "" }));
  for (const role of ["server", "relay"] as const)
    for (const { node } of link.status?.[`${role}s`] ?? []) note(directory.at(name, { role, node }));
  for (const { identity, relays } of peers.flatMap(({ status }) => status?.remote ?? []))
    for (const relay of relays.flatMap(({ id }) => directory.withId(nodeId(identity, "relay", id)) ?? []))
      note(relay);

  const paths = new Map<string, MapPath>();
  for (const { node: from, view } of reports) {
    for (const neighbor of view.neighbors) {
      const to = directory.neighbor(name, neighbor);
      // A Server has every node for a neighbor, also those that were left out.
      if (from.role !== "client" && to.role === "client" && !to.cluster && !seen.has(to.id)) continue;
      const works = (underlay: string): boolean =>
        neighbor.paths.some((it) => it.underlay === underlay && it.state === "up");
      for (const { underlay, state, mtu, roundTripMs } of neighbor.paths) {
        if (state === "idle" || (state !== "up" && works(underlay))) continue;
        const key = [...[note(from).id, note(to).id].sort(), underlay].join(" ");
        const isDirect = [from, to].every(({ role }) => role === "client" || role === "host");
        if (!paths.has(key) || state === "down")
          paths.set(key, { from: from.id, to: to.id, underlay, state, mtu, roundTripMs, isDirect });
      }
    }
  }

  const failures = resourceFindings(installation).filter(({ severity }) => severity === "failure");
  const faultOf = (subject: string): string | undefined =>
    failures.find((it) => it.subject === subject)?.cause;
  const within = (cluster: string | undefined): MapNode[] =>
    [...seen.values()]
      .filter((it) => it.cluster === cluster)
      .sort((a, b) => byName(a.name, b.name))
      .map(({ id, role, name: its }) => {
        const subject = role === "client" ? `node ${its}` : `the ${role} on ${its}`;
        const trouble = cluster
          ? undefined
          : (faultOf(subject) ?? (role === "client" ? faultOf(`the agent on ${its}`) : undefined));
        return { id, role, name: its, trouble };
      });
  const home = {
    name: clusterNameOf(link) ?? "this cluster",
    trouble: faultOf(`AeroLink ${name}`),
    ranges: link.status?.prefixes ?? [],
    stations: within(undefined),
  };
  const others = peers.map((peer): MapCluster => {
    const title = peer.status?.remote?.name ?? peer.metadata.name;
    const trouble = isReady(peer)
      ? undefined
      : (faultOf(`AeroPeer ${peer.metadata.name}`) ?? "it is yet to join");
    return { name: title, trouble, ranges: peer.status?.acceptedPrefixes ?? [], stations: within(title) };
  });
  return {
    link: name,
    time: new Date().toISOString(),
    clusters: [home, ...others],
    paths: [...paths.values()],
  };
}
