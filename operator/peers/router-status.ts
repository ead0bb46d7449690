/** This file computes the status of AeroPeers that are BGP routers. */

import { MAX_ROUTERS_PER_LINK } from "../../api/fields/peer-router.ts";
import type { AeroPeer } from "../../api/kinds.ts";
import { byAge } from "../../api/object.ts";
import type { RelayReport } from "../../api/resources/aero-peer.ts";
import {
  nextCondition,
  PREFIXES_ACCEPTED,
  READY,
  unmet,
  type Verdict,
} from "../../kube/resources/conditions.ts";
import { parsePrefix } from "../../link/wire/ip/address.ts";
import type { Reserved } from "../prefixes/acceptance.ts";
import { missingLink } from "../reconcile/status.ts";
import type { PeerInputs, PeerPlan } from "./cluster-status.ts";
import { routeCount } from "./conditions.ts";
import { planRanges, type RangePlan } from "./ranges.ts";

/** `clusters` are the other peers, whose ranges go first. A router with no `acceptedPrefixes` is not dialled. */
export function planRouters(
  routers: readonly AeroPeer[],
  clusters: ReadonlyMap<AeroPeer, PeerPlan>,
  inputs: PeerInputs,
): Map<AeroPeer, PeerPlan> {
  const byLink = Map.groupBy(routers.toSorted(byAge), ({ spec }) => spec.link);
  const reserved = [...inputs.reserved, ...clusterRanges(clusters)];
  const plan = (peer: AeroPeer): PeerPlan => {
    const { generation: observedGeneration, name } = peer.metadata;
    const rank = byLink.get(peer.spec.link)?.indexOf(peer) ?? 0;
    const refusal = inputs.link(peer.spec.link) ? overLimit(peer, rank) : missingLink(peer.spec.link);
    // One at a time, since routers may share ranges.
    const ranges = planRanges([peer], reserved).get(name);
    if (refusal || !ranges)
      return { observedGeneration, conditions: refusal && [nextCondition(peer, READY, refusal)] };
    const reports = inputs.reports(peer);
    return {
      observedGeneration,
      acceptedPrefixes: ranges.accepted,
      refusedPrefixes: ranges.refused,
      routes: routeCount(reports),
      conditions: [
        nextCondition(peer, READY, judgeSessions(reports)),
        nextCondition(peer, PREFIXES_ACCEPTED, judgeRanges(ranges, reports)),
      ],
    };
  };
  return new Map(routers.map((peer) => [peer, plan(peer)]));
}

export function clusterRanges(
  clusters: ReadonlyMap<AeroPeer, Pick<PeerPlan, "acceptedPrefixes">>,
): Reserved[] {
  return [...clusters].flatMap(([{ metadata }, { acceptedPrefixes = [] }]) =>
    acceptedPrefixes.map((cidr) => ({
      prefix: parsePrefix(cidr),
      reason: "OverlapsPeer",
      description: `${cidr} of AeroPeer "${metadata.name}"`,
    })),
  );
}

function overLimit({ spec }: AeroPeer, rank: number): Verdict | undefined {
  if (rank < MAX_ROUTERS_PER_LINK) return undefined;
  const message = `AeroLink "${spec.link}" already has ${MAX_ROUTERS_PER_LINK} routers, the limit`;
  return unmet("TooManyPeers", message);
}

/** Pods' traffic may leave by any Relay, so every one needs its sessions. */
function judgeSessions(reports: ReadonlyMap<string, RelayReport>): Verdict {
  if (reports.size === 0) return unmet("NoRelay", "No Relay has reported on this router");
  const [node, report] = [...reports].find(([, { reason }]) => reason !== "Connected") ?? [];
  if (report) return unmet(report.reason, `${report.message} (says the Relay on ${node})`);
  return {
    ok: true,
    reason: "Connected",
    message: `The Relays on ${[...reports.keys()].sort().join(", ")} have sessions`,
  };
}

function judgeRanges({ refused }: RangePlan, reports: ReadonlyMap<string, RelayReport>): Verdict {
  const [first] = refused;
  if (first) {
    return unmet(first.reason, refused.map(({ message }) => `Refused: ${message}`).join(". "));
  }
  const ignored = Math.max(0, ...reports.values().map(({ refusedRoutes }) => refusedRoutes));
  if (ignored === 0) return { ok: true, reason: "Accepted", message: "No range is refused" };
  const message = `The router announces routes outside acceptPrefixes: ${ignored} are ignored`;
  return unmet("RoutesRefused", message);
}
