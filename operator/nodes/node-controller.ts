/**
 * This controller writes two things on behalf of a node's agent. It clears the Node's NetworkUnavailable
 * condition, and marks the node's AeroClients as not ready when the agent has stopped.
 */

import { AERO_CLIENTS, type AeroClient, NODES, type Node, type Pod } from "../../api/kinds.ts";
import { clientName } from "../../api/names.ts";
import { ignoreNotFound } from "../../kube/client/errors.ts";
import {
  findCondition,
  isReady,
  nextCondition,
  READY,
  timestamp,
  unmet,
} from "../../kube/resources/conditions.ts";
import type { Controller } from "../../process/controller.ts";
import { affects, type Context } from "../reconcile/context.ts";
import { NETWORK_UNAVAILABLE } from "./selection.ts";

/** Longer than an agent takes to be replaced, so that an upgrade changes no condition. */
const AGENT_GRACE_MS = 30_000;

export function nodeController(context: Context): Controller {
  const controller = context.newController({ name: "node", concurrency: 4, reconcile });
  const { nodes, clients, links, agentPods, agentPodsByNode } = context.cluster;
  /** Since when each node's agent has seemed down, while an AeroClient of that node says Ready. */
  const downSince = new Map<string, number>();
  /** Nodes that have had an agent's pod. A node with none is otherwise not judged by it. */
  const hadAgent = new Set<string>();
  nodes.onChange((change) => {
    if (affects(change, ({ status }) => status?.conditions)) controller.wake(change.object.metadata.name);
  });
  clients.onChange((change) => {
    if (change.object.spec.node && affects(change, isReady)) controller.wake(change.object.spec.node);
  });
  agentPods.onChange(({ object: { spec } }) => {
    if (!spec?.nodeName) return;
    hadAgent.add(spec.nodeName);
    controller.wake(spec.nodeName);
  });

  async function reconcile(name: string): Promise<void> {
    const node = nodes.get(name);
    if (!node) hadAgent.delete(name);
    const own = [...links.values()].flatMap(
      ({ metadata }) => clients.get(clientName(name, metadata.name)) ?? [],
    );
    const pods = agentPodsByNode.get(name);
    const isDown = hadAgent.has(name) && own.some(isReady) && isAgentDown(pods, own);
    if (!isDown) {
      downSince.delete(name);
      if (node && own.some(isReady)) await clearNetworkUnavailable(context, node);
      return;
    }
    const since = downSince.get(name) ?? performance.now();
    downSince.set(name, since);
    const leftMs = since + AGENT_GRACE_MS - performance.now();
    if (leftMs > 0) return controller.wakeAfter(name, leftMs);
    await Promise.all(own.filter(isReady).map((client) => reportAgentDown(context, client, pods)));
  }

  return controller;
}

/** A running agent that is not ready says why in an AeroClient. If none says so, it is stuck or cut off. */
function isAgentDown(pods: readonly Pod[], clients: readonly AeroClient[]): boolean {
  if (pods.some(isReady)) return false;
  return clients.every(isReady) || !pods.some(({ status }) => status?.containerStatuses?.[0]?.state?.running);
}

/** An agent that comes back writes its own verdict over this one. */
async function reportAgentDown({ api }: Context, client: AeroClient, [pod]: readonly Pod[]): Promise<void> {
  const cause = pod ? `The agent's pod ${pod.metadata.name} is not ready` : "The node has no agent's pod";
  const verdict = unmet("AgentNotRunning", `${cause}, so no new pod can start on the node.`);
  const { name, uid, resourceVersion } = client.metadata;
  const status = { conditions: [nextCondition(client, READY, verdict)] };
  await api
    .apply(AERO_CLIENTS, { metadata: { name, uid, resourceVersion }, status }, "status")
    .catch(ignoreNotFound);
}

/**
 * Calico sets this condition when it stops, and some clouds on every new Node. While it is true, Kubernetes
 * taints the Node and schedules no pod there. It is for the primary network to clear.
 */
async function clearNetworkUnavailable({ api, config, log }: Context, node: Node): Promise<void> {
  if (!config.primaryNetwork || findCondition(node, NETWORK_UNAVAILABLE)?.status !== "True") return;
  const now = timestamp(new Date());
  const condition = {
    type: NETWORK_UNAVAILABLE,
    status: "False",
    reason: "AerolinkIsUp",
    message: "The node is on an Aerolink link",
    lastHeartbeatTime: now,
    lastTransitionTime: now,
  };
  const { name, uid } = node.metadata;
  await api
    .apply(NODES, { metadata: { name, uid }, status: { conditions: [condition] } }, "status")
    .catch(ignoreNotFound);
  log.info({ node: name }, `cleared the Node's condition ${NETWORK_UNAVAILABLE}`);
}
