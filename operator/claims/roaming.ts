/**
 * A claim roams when it may move between peered clusters. This file decides what this cluster may hold, and
 * which cluster has the claim now. It goes by their last reports, so none of them need be up.
 */

import type { AeroClaim, AeroPeer } from "../../api/kinds.ts";
import { keyOf } from "../../api/object.ts";
import { clockGeneration } from "../../ipam/lease-cache.ts";
import { guestsOf, type Move, type Report, type ReportContent } from "../../kube/resources/claim-reports.ts";
import type { ClaimStatus } from "../../kube/resources/claims.ts";
import type { Verdict } from "../../kube/resources/conditions.ts";
import { unmet } from "../../kube/resources/conditions.ts";
import type { Want } from "../../link/protocol/model.ts";
import {
  familyLength,
  familyOf,
  formatPrefix,
  type Prefix,
  parsePrefix,
  samePrefix,
} from "../../link/wire/ip/address.ts";

/** Generations follow the clock. One far ahead of it would leave no room for later moves. */
const MAX_LEAD_SECONDS = 86_400;

export interface RoamingInputs {
  /** The identity of this cluster's link. */
  readonly identity: string;
  readonly peers: readonly AeroPeer[];
  /** Other clusters' reports on a claim of this namespace and name. */
  readonly reports: readonly Report[];
  readonly now: number;
}

/** What a guest claim has from its home. */
export interface Loan {
  readonly borrowed: readonly Prefix[];
  /** Prefixes to allocate here, in place of those of the home's that this cluster does not accept. */
  readonly substitutes: readonly Want[];
}

export interface Roaming {
  /** Unset: the claim stays in this cluster. */
  readonly consent?: Pick<ReportContent, "home" | "peers">;
  readonly loan?: Loan;
  readonly refusal?: Verdict;
  /** A move to another cluster that outranks the last one here. */
  readonly elsewhere?: Move;
  /** The names in `spec.peers` that stand for no cluster. */
  readonly unknownPeers?: readonly string[];
  readonly namedClusters?: ClaimStatus["namedClusters"];
}

export function planRoaming(claim: AeroClaim, inputs: RoamingInputs): Roaming {
  const { home, peers = [] } = claim.spec;
  const namedClusters = (home === undefined ? peers : [home]).flatMap((name) => {
    const identity = peerNamed(name, inputs) ? undefined : identityOf(name, claim, inputs);
    return identity ? { name, identity } : [];
  });
  return {
    ...(home === undefined ? planHome(claim, peers, inputs) : planGuest(claim, home, inputs)),
    ...(namedClusters.length > 0 && { namedClusters }),
  };
}

function planHome(claim: AeroClaim, names: readonly string[], inputs: RoamingInputs): Roaming {
  if (names.length === 0) return {};
  const peers = [...new Set(names.flatMap((name) => identityOf(name, claim, inputs) ?? []))].sort();
  return {
    consent: { home: inputs.identity, peers },
    elsewhere: outranking(claim, guestsOf(inputs.identity, peers, inputs.reports).map(moveOf), inputs),
    unknownPeers: names.filter((name) => !identityOf(name, claim, inputs)),
  };
}

/** What to tell the peers of a claim whose status is up to date. */
export function planReport(
  claim: AeroClaim,
  { consent, loan, elsewhere }: Roaming,
): ReportContent | undefined {
  const { namespace = "", name } = claim.metadata;
  const { prefixes = [], generation = 0, holder } = claim.status ?? {};
  if (!consent || prefixes.length === 0) return undefined;
  const common = { namespace, name, ...consent, generation, held: holder !== undefined };
  return loan ? { ...common, prefixes: loan.borrowed.map(formatPrefix) } : { ...common, prefixes, elsewhere };
}

function planGuest(claim: AeroClaim, name: string, inputs: RoamingInputs): Roaming {
  const home = identityOf(name, claim, inputs);
  if (!home) return refused("UnknownHome", `No peered cluster is named ${name}; see the AeroPeers`);
  const grant = inputs.reports.find((it) => it.origin?.identity === home && it.home === home);
  if (!grant?.origin || !grant.peers?.includes(inputs.identity)) {
    const message = `Cluster ${name} has not granted it: its AeroClaim ${keyOf(claim.metadata)} must list this cluster in spec.peers`;
    return refused("NotGranted", message);
  }
  const named = claim.spec.prefixes.map(parsePrefix);
  const foreign = named.filter((prefix) => !includes(grant.prefixes, prefix));
  if (foreign.length > 0) {
    return refused("NotGranted", `Cluster ${name} grants ${list(grant.prefixes)}, not ${list(foreign)}`);
  }
  const wanted = named.length > 0 ? named : grant.prefixes;
  const barred = wanted.filter((prefix) => !includes(grant.accepted, prefix));
  if (barred.length === wanted.length || (named.length > 0 && barred.length > 0)) {
    const message = `This cluster does not accept ${list(barred)} from ${name}: the ranges overlap, or the AeroPeer's acceptPrefixes leave it out`;
    return refused("NotAccepted", message);
  }

  // A substitute stays, even if the home's prefix can come later: a pod may be using it.
  const present = claim.status?.prefixes?.map(parsePrefix) ?? [];
  const borrowed = wanted.filter(
    (prefix) => !barred.includes(prefix) && (present.length === 0 || includes(present, prefix)),
  );
  const substitutes = barred.map((it) => ({ family: familyOf(it.address), length: familyLength(it) }));
  const moves = [{ ...grant, origin: grant.origin }, ...guestsOf(home, grant.peers, inputs.reports)].map(
    moveOf,
  );
  const reportedByHome = grant.elsewhere?.identity === inputs.identity ? [] : (grant.elsewhere ?? []);
  return {
    consent: { home },
    loan: { borrowed, substitutes },
    elsewhere: outranking(claim, moves.concat(reportedByHome), inputs),
  };
}

function peerNamed(name: string, { peers }: RoamingInputs): AeroPeer | undefined {
  return peers.find(({ metadata }) => metadata.name === name);
}

/**
 * Our own name for a peer comes first, since any cluster can call itself anything. Next comes the cluster that
 * the name has meant so far, or a change of its `clusterName` would take the prefixes from a running pod.
 */
function identityOf(name: string, { status }: AeroClaim, inputs: RoamingInputs): string | undefined {
  const { peers, reports } = inputs;
  const peer = peerNamed(name, inputs);
  if (peer) return peer.status?.remote?.identity;
  const clusters = [
    ...peers.flatMap(({ status }) => (status?.remote ? [status.remote, ...status.remote.beyond] : [])),
    // A hub no longer lists a cluster that is down.
    ...reports.flatMap(({ origin }) => origin ?? []),
  ];
  const earlier = status?.namedClusters?.find((it) => it.name === name)?.identity;
  if (clusters.some(({ identity }) => identity === earlier)) return earlier;
  const [only, ...others] = new Set(clusters.filter((it) => it.name === name).map((it) => it.identity));
  return others.length === 0 ? only : undefined;
}

function moveOf({ origin, generation, held }: Report & Required<Pick<Report, "origin">>): Move {
  return { identity: origin.identity, cluster: origin.name, generation, held };
}

/** Every cluster picks the same winner: by generation, then by identity. Of two equal reports the first counts. */
function outranking({ status }: AeroClaim, moves: readonly Move[], inputs: RoamingInputs): Move | undefined {
  const ours = { identity: inputs.identity, generation: status?.generation ?? 0 };
  const beats = (a: Move, b: typeof ours): boolean =>
    a.generation === b.generation ? a.identity > b.identity : a.generation > b.generation;
  const limit = clockGeneration(inputs.now) + MAX_LEAD_SECONDS;
  return moves
    .filter(({ generation }) => generation > 0 && generation <= limit)
    .reduce<Move | undefined>((best, move) => (beats(move, best ?? ours) ? move : best), undefined);
}

export function refused(reason: string, message: string): { readonly refusal: Verdict } {
  return { refusal: unmet(reason, message) };
}

function includes(prefixes: readonly Prefix[], prefix: Prefix): boolean {
  return prefixes.some((other) => samePrefix(other, prefix));
}

function list(prefixes: readonly Prefix[]): string {
  return prefixes.map(formatPrefix).join(" and ");
}
