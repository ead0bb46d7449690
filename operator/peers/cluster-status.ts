/**
 * This file computes the operator's part of the status of AeroPeers that are clusters. They are planned
 * together, since they compete for ranges and cluster IDs.
 */

import type { PeerCluster } from "../../api/fields/peer-description.ts";
import type { AeroLink, AeroPeer } from "../../api/kinds.ts";
import { MAX_PEERS_PER_LINK } from "../../api/limits.ts";
import { byAge } from "../../api/object.ts";
import type { RelayReport } from "../../api/resources/aero-peer.ts";
import {
  nextCondition,
  PREFIXES_ACCEPTED,
  READY,
  unmet,
  type Verdict,
} from "../../kube/resources/conditions.ts";
import { reachableClusters } from "../../kube/resources/peering.ts";
import type { Reserved } from "../prefixes/acceptance.ts";
import {
  findMismatch,
  findRefusal,
  judgePeer,
  judgeRanges,
  type PeerFacts,
  routeCount,
} from "./conditions.ts";
import { planRanges } from "./ranges.ts";

export type PeerPlan = Omit<NonNullable<AeroPeer["status"]>, "admission" | "remote" | "relays">;

export interface PeerInputs {
  readonly reserved: readonly Reserved[];
  readonly now: Date;
  link(name: string): AeroLink | undefined;
  /** The Relays' reports that have not expired, by node. */
  reports(peer: AeroPeer): ReadonlyMap<string, RelayReport>;
}

export function planPeers(all: readonly AeroPeer[], inputs: PeerInputs): Map<AeroPeer, PeerPlan> {
  const peers = all.toSorted(byAge);
  const refusalOf = (peer: AeroPeer): Verdict | undefined => findRefusal(peer, inputs.link(peer.spec.link));
  const clusterIds = assignClusterIds(peers.filter((peer) => !refusalOf(peer)));
  const ranges = planRanges([...clusterIds.keys()], inputs.reserved);
  const plans = new Map<AeroPeer, PeerPlan>();
  for (const peer of peers) {
    const link = inputs.link(peer.spec.link);
    const plan = ranges.get(peer.metadata.name);
    if (link && plan) {
      const facts = { peer, link, ranges: plan, reports: inputs.reports(peer), now: inputs.now };
      plans.set(peer, { realm: clusterIds.get(peer), ...planAdmitted(facts) });
    } else {
      const message = `AeroLink "${peer.spec.link}" already has ${MAX_PEERS_PER_LINK} peers, the limit`;
      const verdict = refusalOf(peer) ?? unmet("TooManyPeers", message);
      const conditions = [nextCondition(peer, READY, verdict)];
      plans.set(peer, { observedGeneration: peer.metadata.generation, conditions });
    }
  }
  keepShortestPaths(plans);
  return plans;
}

function planAdmitted(facts: PeerFacts): PeerPlan {
  const { peer, link, ranges, reports } = facts;
  // No route changes for a peer that has never shown up, such as one whose token was no good.
  const accepted = peer.status?.remote && !findMismatch(peer, link) ? ranges.accepted : [];
  const verdict = judgePeer(facts);
  const connected = [...reports].filter(([, { sessions }]) => sessions > 0).map(([node]) => node);
  return {
    observedGeneration: peer.metadata.generation,
    acceptedPrefixes: accepted,
    refusedPrefixes: ranges.refused,
    clusters: verdict.ok ? reachableClusters(peer, accepted, link.status?.identity ?? "") : [],
    routes: routeCount(reports),
    recorder: connected.find((node) => node === peer.status?.recorder) ?? connected.sort()[0],
    conditions: [
      nextCondition(peer, READY, verdict),
      nextCondition(peer, PREFIXES_ACCEPTED, judgeRanges(facts)),
    ],
  };
}

/**
 * Gives each peer its cluster ID (`status.realm`). A peer keeps the one that it has, and is left out if its link
 * has none left.
 */
function assignClusterIds(peers: readonly AeroPeer[]): Map<AeroPeer, number> {
  const clusterIds = new Map<AeroPeer, number>();
  const numbers = Array.from({ length: MAX_PEERS_PER_LINK }, (_, index) => index + 1);
  for (const rivals of Map.groupBy(peers, ({ spec }) => spec.link).values()) {
    const free = new Set(numbers);
    for (const peer of rivals) {
      const clusterId = peer.status?.realm;
      if (clusterId !== undefined && free.delete(clusterId)) clusterIds.set(peer, clusterId);
    }
    for (const peer of rivals.filter((other) => !clusterIds.has(other))) {
      const [clusterId] = free;
      if (clusterId !== undefined && free.delete(clusterId)) clusterIds.set(peer, clusterId);
    }
  }
  return clusterIds;
}

/** Keeps each cluster listed only under the peer whose path to it has the fewest hubs. */
function keepShortestPaths(plans: ReadonlyMap<AeroPeer, PeerPlan>): void {
  const best = new Map<string, PeerCluster>();
  const keyOf = ({ spec }: AeroPeer, { identity }: PeerCluster): string => `${spec.link}/${identity}`;
  for (const [peer, { clusters = [] }] of plans) {
    for (const cluster of clusters) {
      const rival = best.get(keyOf(peer, cluster));
      if (!rival || cluster.hubs.length < rival.hubs.length) best.set(keyOf(peer, cluster), cluster);
    }
  }
  for (const [peer, plan] of plans)
    plan.clusters &&= plan.clusters.filter((cluster) => best.get(keyOf(peer, cluster)) === cluster);
}
