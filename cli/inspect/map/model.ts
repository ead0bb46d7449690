/** What the map shows: clusters, their stations, and the paths that are being probed. */

import type { AeroLink } from "../../../api/kinds.ts";
import { isReady } from "../../../kube/resources/conditions.ts";
import { clusterNameOf } from "../../../kube/resources/peering.ts";
import { nodeId } from "../../../link/wire/aero/identity.ts";
import type { PathView } from "../../../link/wire/inspection.ts";
import { byName, type Installation } from "../cluster/installation.ts";
import type { Report, Station, Stations } from "../cluster/node-names.ts";
import { resourceFindings } from "../health/health.ts";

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
  readonly stations: readonly MapStation[];
}

export interface MapStation extends Omit<Station, "cluster"> {
  readonly trouble?: string;
}

/** As the first of its two ends that probes it sees it, or the one that finds it down. */
export interface MapPath extends Pick<PathView, "underlay" | "state" | "mtu" | "roundTripMs"> {
  readonly from: string;
  readonly to: string;
  readonly isDirect: boolean;
}

export function buildModel(
  installation: Installation,
  stations: Stations,
  link: AeroLink,
  nodes: readonly string[],
  reports: readonly Report[],
): MapModel {
  const { name } = link.metadata;
  const seen = new Map<string, Station>();
  const note = (station: Station): Station => {
    seen.set(station.id, station);
    return station;
  };
  const peers = installation.peers.filter(({ spec }) => spec.link === name);
  const own = installation.clients.filter(
    ({ spec }) => spec.link === name && spec.node && nodes.includes(spec.node),
  );
  for (const { spec } of own) note(stations.at(name, { role: "client", node: spec.node ?? "" }));
  for (const role of ["server", "relay"] as const)
    for (const { node } of link.status?.[`${role}s`] ?? []) note(stations.at(name, { role, node }));
  for (const { identity, relays } of peers.flatMap(({ status }) => status?.remote ?? []))
    for (const relay of relays.flatMap(({ id }) => stations.withId(nodeId(identity, "relay", id)) ?? []))
      note(relay);

  const paths = new Map<string, MapPath>();
  for (const { station: from, view } of reports) {
    for (const neighbor of view.neighbors) {
      const to = stations.neighbor(name, neighbor);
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
  const troubleOf = (subject: string): string | undefined =>
    failures.find((it) => it.subject === subject)?.cause;
  const within = (cluster: string | undefined): MapStation[] =>
    [...seen.values()]
      .filter((it) => it.cluster === cluster)
      .sort((a, b) => byName(a.name, b.name))
      .map(({ id, role, name: its }) => {
        const subject = role === "client" ? `node ${its}` : `the ${role} on ${its}`;
        const trouble = cluster
          ? undefined
          : (troubleOf(subject) ?? (role === "client" ? troubleOf(`the agent on ${its}`) : undefined));
        return { id, role, name: its, trouble };
      });
  const home = {
    name: clusterNameOf(link) ?? "this cluster",
    trouble: troubleOf(`AeroLink ${name}`),
    ranges: link.status?.prefixes ?? [],
    stations: within(undefined),
  };
  const others = peers.map((peer): MapCluster => {
    const title = peer.status?.remote?.name ?? peer.metadata.name;
    const trouble = isReady(peer)
      ? undefined
      : (troubleOf(`AeroPeer ${peer.metadata.name}`) ?? "it is yet to join");
    return { name: title, trouble, ranges: peer.status?.acceptedPrefixes ?? [], stations: within(title) };
  });
  return {
    link: name,
    time: new Date().toISOString(),
    clusters: [home, ...others],
    paths: [...paths.values()],
  };
}
