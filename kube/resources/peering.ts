/** The operator, the Relays and `aeroctl` share these rules about peering. This file loads no schema. */
import { createHash } from "node:crypto";
import type { PeerCluster } from "../../api/fields/peer-description.ts";
import type { AeroLink, AeroPeer } from "../../api/kinds.ts";
import { MAX_CLUSTERS, MAX_HUBS, MAX_PEER_PREFIXES } from "../../api/limits.ts";
import type { ApiObject } from "../../api/object.ts";
import { formatPrefix, overlaps, type Prefix, parsePrefix } from "../../link/wire/ip/address.ts";

/** A Relay reports on each peer this often. A report expires after three intervals. */
export const REPORT_INTERVAL_MS = 6_000;

/** Reasons of an AeroPeer's Ready condition that waiting will not change. */
export const FINAL_REFUSALS: readonly string[] = [
  "TokenUsed",
  "TokenExpired",
  "UnknownToken",
  "AlreadyPeered",
];

/** What other clusters call this one. Returns undefined until the link has its identity. */
export function clusterNameOf({ spec, status }: AeroLink): string | undefined {
  return status?.identity && (spec.clusterName ?? `cluster-${status.identity.slice(0, 8)}`);
}

/** The name of an AeroDocument. `origin` is the identity of another cluster; unset, the document is ours. */
export function documentName(link: string, topic: string, key: string, origin?: string): string {
  const digest = createHash("sha256").update(JSON.stringify([link, topic, key, origin]));
  return `${topic}-${digest.digest("hex").slice(0, 24)}`;
}

/** A resource in whose status each Relay writes a report: an AeroPeer or an AeroTunnel. */
export type Reported<Report> = ApiObject & { status?: { relays?: Record<string, Report> } };

/** The clusters that a peer says it leads to, itself first, each with all the ranges that it offers. */
export function offeredClusters({ status }: AeroPeer): PeerCluster[] {
  if (!status?.remote) return [];
  const { identity, name, prefixes, beyond } = status.remote;
  const further = beyond.map((cluster) => ({ ...cluster, hubs: [identity, ...cluster.hubs] }));
  return [{ identity, name, prefixes, hubs: [] }, ...further];
}

/** The offered clusters that have a range that we accept, and whose path does not lead back through us. */
export function reachableClusters(peer: AeroPeer, accepted: readonly string[], self: string): PeerCluster[] {
  const ranges = accepted.map(parsePrefix);
  return offeredClusters(peer)
    .filter(({ identity, hubs }) => identity !== self && !hubs.includes(self) && hubs.length <= MAX_HUBS)
    .map((cluster) => ({ ...cluster, prefixes: intersect(cluster.prefixes.map(parsePrefix), ranges) }))
    .filter(({ prefixes }) => prefixes.length > 0)
    .slice(0, MAX_CLUSTERS);
}

function intersect(some: readonly Prefix[], others: readonly Prefix[]): string[] {
  const common = some.flatMap((a) =>
    others.filter((b) => overlaps(a, b)).map((b) => formatPrefix(a.length > b.length ? a : b)),
  );
  return [...new Set(common)].slice(0, MAX_PEER_PREFIXES);
}
