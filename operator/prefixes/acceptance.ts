/**
 * This file decides whether an AeroPrefix is accepted, which it is if nothing else in the cluster uses its
 * range.
 */

import type { AeroPrefix, Node, ServiceCidr } from "../../api/kinds.ts";
import { MAX_PREFIXES_PER_LINK } from "../../api/names.ts";
import { byAge, isTerminating } from "../../api/object.ts";
import { ACCEPTED, isTrue, unmet, type Verdict } from "../../kube/resources/conditions.ts";
import { formatAddress, overlaps, type Prefix, parsePrefix } from "../../link/wire/ip/address.ts";
import { addressesOf } from "../nodes/addresses.ts";
import { missingLink } from "../reconcile/status.ts";

/** Addresses that the cluster uses for something else. */
export interface Reserved {
  readonly prefix: Prefix;
  readonly reason: string;
  readonly description: string;
}

export interface AcceptanceInputs {
  readonly reserved: readonly Reserved[];
  hasLink(name: string): boolean;
  hasPods(prefix: AeroPrefix): boolean;
  /** Why another network's pods keep the prefix from its range, if they do. */
  otherPodsFault?(prefix: AeroPrefix): Verdict | undefined;
}

export function isAccepted(prefix: AeroPrefix): boolean {
  return isTrue(prefix, ACCEPTED);
}

export function reservedRanges(nodes: Iterable<Node>, serviceCidrs: Iterable<ServiceCidr>): Reserved[] {
  const services = [...serviceCidrs].flatMap(({ metadata, spec }) =>
    (spec?.cidrs ?? []).map((cidr) => ({
      prefix: parsePrefix(cidr),
      reason: "OverlapsServiceCIDR",
      description: `the Service range ${cidr} of ServiceCIDR "${metadata.name}"`,
    })),
  );
  const hosts = [...nodes].flatMap((node) =>
    [...addressesOf(node, "InternalIP"), ...addressesOf(node, "ExternalIP")].map((address) => ({
      prefix: { address, length: 128 },
      reason: "OverlapsNode",
      description: `the address ${formatAddress(address)} of node "${node.metadata.name}"`,
    })),
  );
  return [...services, ...hosts];
}

/** How the range collides with something else in the cluster, if it does. */
export function findConflict({ spec }: AeroPrefix, reserved: readonly Reserved[]): Verdict | undefined {
  const range = parsePrefix(spec.cidr);
  const hit = reserved.find(({ prefix }) => overlaps(prefix, range));
  return hit && unmet(hit.reason, `${spec.cidr} overlaps ${hit.description}`);
}

/** Of two AeroPrefixes that overlap, the one already accepted wins, and otherwise the older. */
export function judgeAcceptance(
  prefix: AeroPrefix,
  all: readonly AeroPrefix[],
  inputs: AcceptanceInputs,
): Verdict {
  const winners: AeroPrefix[] = [];
  const ahead = all.filter(
    (other) => other.metadata.name !== prefix.metadata.name && byPrecedence(other, prefix) < 0,
  );
  for (const other of ahead.sort(byPrecedence)) {
    // One that should lose its range holds it until its status says so: Servers go by that.
    if (isAccepted(other) || judge(other, winners, inputs).ok) winners.push(other);
  }
  return judge(prefix, winners, inputs);
}

function judge(prefix: AeroPrefix, winners: readonly AeroPrefix[], inputs: AcceptanceInputs): Verdict {
  const { link, cidr } = prefix.spec;
  const accept = { ok: true, reason: "Accepted", message: `${cidr} belongs to AeroLink "${link}"` };
  // Nothing that appears later takes a range away: pods may be running in it.
  if (isAccepted(prefix) && (inputs.hasLink(link) || inputs.hasPods(prefix))) return accept;
  if (!inputs.hasLink(link)) return missingLink(link);
  if (isTerminating(prefix)) return unmet("Terminating", "It is being deleted");
  const range = parsePrefix(cidr);
  const rival = winners.find(({ spec }) => overlaps(parsePrefix(spec.cidr), range));
  if (rival)
    return unmet(
      "OverlapsPrefix",
      `${cidr} overlaps ${rival.spec.cidr} of AeroPrefix "${rival.metadata.name}"`,
    );
  if (winners.filter(({ spec }) => spec.link === link).length >= MAX_PREFIXES_PER_LINK) {
    return unmet(
      "TooManyPrefixes",
      `AeroLink "${link}" already has ${MAX_PREFIXES_PER_LINK} prefixes, the limit`,
    );
  }
  return findConflict(prefix, inputs.reserved) ?? inputs.otherPodsFault?.(prefix) ?? accept;
}

function byPrecedence(a: AeroPrefix, b: AeroPrefix): number {
  return Number(isAccepted(b)) - Number(isAccepted(a)) || byAge(a, b);
}
