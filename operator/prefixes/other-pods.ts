/** This file keeps AeroPrefixes off the addresses that another pod network, such as Flannel, has given to pods. */

import type { AeroPrefix, Pod } from "../../api/kinds.ts";
import { ANNOTATIONS } from "../../api/names.ts";
import { isTerminating, keyOf } from "../../api/object.ts";
import { unmet, type Verdict } from "../../kube/resources/conditions.ts";
import { hasFinished } from "../../kube/resources/pods.ts";
import { contains, familyOf, isPlainIp, parseAddress, parsePrefix } from "../../link/wire/ip/address.ts";
import { isAccepted } from "./acceptance.ts";

export const OVERLAPS_PODS = "OverlapsPodNetwork";

/** Our own pods have a lease, or after a restore from backup at least the agent's annotation. */
export function isOnOtherNetwork(pod: Pod, hasLease: boolean): boolean {
  const { metadata, spec } = pod;
  return (
    !hasFinished(pod) && !hasLease && !spec?.hostNetwork && !metadata.annotations?.[ANNOTATIONS.prefixes]
  );
}

/**
 * Refuses a range in which another network's pods run. If that leaves a new link with no range of one family, its
 * other ranges wait too, or pods would start with half of their addresses.
 */
export function judgeOtherPods(
  prefix: AeroPrefix,
  all: readonly AeroPrefix[],
  pods: readonly Pod[],
): Verdict | undefined {
  const own = overlapOf(prefix, pods);
  if (own) return unmet(OVERLAPS_PODS, own);
  const siblings = all.filter(({ spec }) => spec.link === prefix.spec.link);
  if (siblings.some(isAccepted)) return undefined;
  const otherFamily = siblings.filter((it) => !isTerminating(it) && familyIn(it) !== familyIn(prefix));
  const overlaps = otherFamily.map((it) => overlapOf(it, pods));
  if (overlaps.length === 0 || overlaps.includes(undefined)) return undefined;
  return unmet(OVERLAPS_PODS, `It waits for AeroPrefix "${otherFamily[0]?.metadata.name}": ${overlaps[0]}`);
}

function overlapOf({ spec }: AeroPrefix, pods: readonly Pod[]): string | undefined {
  const range = parsePrefix(spec.cidr);
  const [first] = pods
    .filter(({ status }) =>
      status?.podIPs?.some(({ ip }) => isPlainIp(ip) && contains(range, parseAddress(ip))),
    )
    .map(({ metadata }) => keyOf(metadata))
    .sort();
  return (
    first &&
    `another pod network uses ${spec.cidr}, as for pod ${first}. If that network runs, give the link a free range and move as docs/flannel.md says. If it is gone, delete its pods`
  );
}

function familyIn({ spec }: AeroPrefix): number {
  return familyOf(parsePrefix(spec.cidr).address);
}
