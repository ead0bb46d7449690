/** This file judges whether a link's nodes are connected to it, from what their agents report. */

import type { AeroClient, Node } from "../../../api/kinds.ts";
import { readyCondition, unmet, type Verdict } from "../../../kube/resources/conditions.ts";
import { isUnreachable } from "../../nodes/selection.ts";

const REASON = "NodesNotConnected";
const MAX_NAMED = 3;

export interface EnrolledNode {
  readonly node: Node;
  readonly client: AeroClient;
}

/**
 * Returns undefined if some node is connected and no agent reports a fault. A node that Kubernetes cannot reach
 * is left out: no pod is scheduled there, and its last report may be of any age.
 */
export function nodesFault(enrolled: readonly EnrolledNode[]): Verdict | undefined {
  const reporting = enrolled
    .filter(({ node }) => !isUnreachable(node))
    .filter(({ client }) => readyCondition(client));
  if (reporting.length === 0) return unmet(REASON, "No node's agent has reported on this link yet");
  const faults = reporting
    .filter(({ client }) => !isConnected(client))
    .map(({ node, client }) => `${node.metadata.name}: ${readyCondition(client)?.message}`)
    .sort();
  if (faults.length === 0) return undefined;
  const summary = `${faults.length} of ${reporting.length} nodes cannot use the link`;
  return unmet(REASON, `${summary}. ${faults.slice(0, MAX_NAMED).join("; ")}`);
}

function isConnected(client: AeroClient): boolean {
  const { status, reason } = readyCondition(client) ?? {};
  // A node that has yet to be moved from another network starts its pods there.
  if (reason === "ForeignCniConfig")
    return client.status?.servers?.some(({ state }) => state === "up") ?? false;
  return status === "True";
}
