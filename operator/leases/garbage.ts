/** This file decides whether a lease has outlived its holder. */

import type { AeroClaim, AeroClient, AeroLease, AeroLink, Node, Pod } from "../../api/kinds.ts";
import { keyOf } from "../../api/object.ts";
import { whyPodCannotHold } from "../../ipam/entitlement.ts";
import { isReserved } from "../../kube/resources/reserve.ts";
import { enrolledName, hostNameOf, whyHostMayNotHold } from "../../kube/settings/hosts.ts";
import { covers, parsePrefix } from "../../link/wire/ip/address.ts";
import { isSelected } from "../nodes/selection.ts";

/** The objects that a lease names, as far as they exist. */
export interface Holders {
  readonly node?: Node;
  readonly pod?: Pod;
  readonly link?: AeroLink;
  readonly client?: AeroClient;
  readonly claim?: AeroClaim;
}

/**
 * Returns undefined while the lease is needed. A pod is judged as a Server judges it, so the two never disagree.
 */
export function whyGarbage(
  { spec }: AeroLease,
  { node, pod, link, client, claim }: Holders,
): string | undefined {
  if (spec.claim)
    return claim?.metadata.uid === spec.claim.uid
      ? undefined
      : `AeroClaim ${keyOf(spec.claim)} does not exist`;
  const ranges = link?.status?.prefixes ?? [];
  const holds = (range: string): boolean => covers(parsePrefix(range), parsePrefix(spec.prefix));
  const user = isReserved(spec) ? undefined : spec.pod;
  // A node or a host asks for another prefix, which a pod cannot.
  if (!user && ranges.length > 0 && !ranges.some(holds))
    return `${spec.prefix} is in no range of link ${spec.link}`;
  if (hostNameOf(spec.client) !== undefined) {
    const isEnrolled = client?.spec.link === spec.link && enrolledName(client) === spec.client;
    return isEnrolled
      ? whyHostMayNotHold(client, parsePrefix(spec.prefix))
      : `${spec.client} is not enrolled`;
  }
  // A deleted Node may register again with its pods still running. If it does not, Kubernetes deletes them.
  if (user) return whyPodCannotHold(pod, user, spec.client);
  if (!node) return `node ${spec.client} does not exist`;
  // The AeroClient of a selected node is about to be made again.
  if (client || (link && isSelected(node, link))) return undefined;
  return `node ${spec.client} has left link ${spec.link}`;
}
