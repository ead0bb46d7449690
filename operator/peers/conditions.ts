/** This file computes the conditions of an AeroPeer that is a cluster. */

import type { AeroLink, AeroPeer } from "../../api/kinds.ts";
import type { RelayReport } from "../../api/resources/aero-peer.ts";
import type { Verdict } from "../../kube/resources/conditions.ts";
import { unmet } from "../../kube/resources/conditions.ts";
import { offeredClusters } from "../../kube/resources/peering.ts";
import { encryptionMode } from "../../kube/settings/encryption.ts";
import { overlaps, parsePrefix } from "../../link/wire/ip/address.ts";
import { missingLink } from "../reconcile/status.ts";
import type { RangePlan } from "./ranges.ts";

export interface PeerFacts {
  readonly peer: AeroPeer;
  readonly link: AeroLink;
  readonly ranges: RangePlan;
  /** The Relays' reports that have not expired, by node. */
  readonly reports: ReadonlyMap<string, RelayReport>;
  readonly now: Date;
}

/** Why the Relays may not even talk to the peer. */
export function findRefusal({ spec }: AeroPeer, link: AeroLink | undefined): Verdict | undefined {
  if (!link) return missingLink(spec.link);
  if (spec.allowUnencrypted) return undefined;
  if (link.spec.encryption !== "none") {
    const message = `AeroLink "${spec.link}" is still switching its encryption on: see its Encrypted condition`;
    return encryptionMode(link) === "wireguard" ? undefined : unmet("UnencryptedNotAllowed", message);
  }
  return unmet(
    "UnencryptedNotAllowed",
    `AeroLink "${spec.link}" has encryption: none, so pods' traffic would cross between the clusters in the clear. Set its encryption to wireguard, or set spec.allowUnencrypted`,
  );
}

export function findMismatch({ status }: AeroPeer, { spec }: AeroLink): Verdict | undefined {
  const protocol = status?.remote ? (status.remote.protocol ?? "aero") : spec.protocol;
  if (protocol !== spec.protocol)
    return unmet(
      "ProtocolMismatch",
      `This link has protocol: ${spec.protocol} and the peer's has ${protocol}; they must be the same`,
    );
  const theirs = status?.remote?.encryption ?? spec.encryption;
  if (theirs === spec.encryption) return undefined;
  return unmet(
    "EncryptionMismatch",
    `This link has encryption: ${spec.encryption} and the peer's has ${theirs}; they must be the same`,
  );
}

export function routeCount(reports: PeerFacts["reports"]): number {
  return Math.max(0, ...reports.values().map(({ routes }) => routes));
}

export function judgePeer(facts: PeerFacts): Verdict {
  const { peer, link, ranges, reports } = facts;
  const remote = peer.status?.remote;
  const mismatch = findMismatch(peer, link);
  if (mismatch) return mismatch;
  if (!remote || !reports.values().some(({ sessions }) => sessions > 0)) return judgeAbsence(facts);
  const rest = rangeFaults(facts).map(({ message }) => message);
  const say = (first: string): string => [first, ...rest].join(". ");
  if (ranges.accepted.length === 0)
    return unmet("NoPrefixJoined", say(`No range of ${remote.name} is accepted`));
  if (remote.acceptedPrefixes.length === 0)
    return unmet("NoPrefixJoined", say(`${remote.name} accepts no range from this cluster`));
  if (routeCount(reports) === 0) return unmet("NoRoutes", say(`${remote.name} announces no accepted range`));
  return {
    ok: true,
    reason: "Connected",
    message: say(`Joined to ${ranges.accepted.join(", ")} of ${remote.name}`),
  };
}

export function judgeRanges(facts: PeerFacts): Verdict {
  const faults = rangeFaults(facts);
  const [first] = faults;
  if (first) return unmet(first.reason, faults.map(({ message }) => message).join(". "));
  return { ok: true, reason: "Accepted", message: "No range is refused" };
}

function judgeAbsence({ peer, reports, now }: PeerFacts): Verdict {
  const { invitation } = peer.spec;
  if (invitation && !peer.status?.remote) {
    return now > new Date(invitation.expires)
      ? unmet(
          "InvitationExpired",
          `The token expired unused at ${invitation.expires}; delete this and invite again`,
        )
      : unmet(
          "Invited",
          `Waiting for \`aeroctl peer accept\` in the other cluster, until ${invitation.expires}`,
        );
  }
  // A Relay that cannot reach the peer knows less than one that was turned away.
  const vague = ({ reason }: RelayReport): number =>
    ["UntrustedKey", "Unreachable", "Connecting"].indexOf(reason);
  const [[node, report] = []] = [...reports].sort(([, a], [, b]) => vague(a) - vague(b));
  if (!report) return unmet("NoRelay", `No Relay of AeroLink "${peer.spec.link}" has reported on this peer`);
  if (report.sessions > 0) return unmet("Connecting", "Waiting for the peer to describe itself");
  return unmet(report.reason, `${report.message} (says the Relay on ${node})`);
}

function rangeFaults({ peer, link, ranges, reports }: PeerFacts): Verdict[] {
  const faults = ranges.refused.map(({ reason, message }) => unmet(reason, `Refused: ${message}`));
  const remote = peer.status?.remote;
  if (!remote) return faults;
  const offered = offeredClusters(peer).flatMap(({ prefixes }) => prefixes);
  const unlisted = outside(offered, peer.spec.acceptPrefixes ?? []);
  if (unlisted)
    faults.push(unmet("NotListed", `The peer also offers ${unlisted}, which acceptPrefixes leaves out`));
  const unwanted = outside(link.status?.prefixes ?? [], remote.acceptedPrefixes);
  if (unwanted) faults.push(unmet("RefusedByPeer", `The peer does not accept this cluster's ${unwanted}`));
  const refused = Math.max(0, ...reports.values().map(({ refusedRoutes }) => refusedRoutes));
  if (refused > 0)
    faults.push(unmet("RoutesRefused", `The peer announces routes that it may not: ${refused} are ignored`));
  return faults;
}

/** Those of the ranges that have nothing in common with any of the others, as a list for people. */
function outside(ranges: readonly string[], others: readonly string[]): string {
  const parsed = others.map(parsePrefix);
  return ranges.filter((text) => !parsed.some((other) => overlaps(other, parsePrefix(text)))).join(", ");
}
