/**
 * This file computes a link's KernelForwarding condition, which names the nodes that forward packets in user
 * space.
 */

import type { AeroClient, AeroLink } from "../../../api/kinds.ts";
import {
  FAST_PATH_OFF,
  findCondition,
  IN_USER_SPACE,
  KERNEL_FORWARDING,
  unmet,
  type Verdict,
} from "../../../kube/resources/conditions.ts";

/** So many nodes are quoted. The others are only counted. */
const MAX_QUOTED = 3;

/** What the node's agent says of it, if the node, its Server or its Relay forwards in user space. */
function userSpaceCause(client: AeroClient): string | undefined {
  const condition = findCondition(client, KERNEL_FORWARDING);
  return condition?.reason === IN_USER_SPACE ? condition.message : undefined;
}

export function judgeForwarding(link: AeroLink, clients: Iterable<AeroClient>): Verdict {
  if (link.spec.fastPath === false) return FAST_PATH_OFF;
  const slow = [...clients]
    .filter((client) => client.spec.link === link.metadata.name && userSpaceCause(client) !== undefined)
    .map((client) => `Node ${client.spec.node}: ${userSpaceCause(client)}`)
    .sort();
  if (slow.length === 0)
    return { ok: true, reason: "InKernel", message: "No node reports forwarding in user space" };
  const more =
    slow.length > MAX_QUOTED ? [`And ${slow.length - MAX_QUOTED} more: see their AeroClients.`] : [];
  return unmet(IN_USER_SPACE, [...slow.slice(0, MAX_QUOTED), ...more].join(" "));
}
