/**
 * This file decides how many Servers and Relays a link runs, finds the nodes that they are on, and gives them
 * their IDs.
 */

import { createHash } from "node:crypto";
import type { AeroLink, Node, Pod } from "../../../api/kinds.ts";
import { MAX_INFRA_ID, MAX_INFRA_NODES } from "../../../api/names.ts";
import { isTerminating } from "../../../api/object.ts";
import type { InfraStatus, Toleration } from "../../../api/resources/aero-link.ts";
import { hasFinished } from "../../../kube/resources/pods.ts";
import { hasLabels } from "../../../kube/resources/selectors.ts";
import { publicAddresses, type Shared, underlayAddresses } from "../../nodes/addresses.ts";
import { admits, isSelected } from "../../nodes/selection.ts";

export const ROLES = ["server", "relay"] as const;
export type Role = (typeof ROLES)[number];

/** The cordon's taint is left out, or a drained pod would come straight back to the same node. */
const TOLERATIONS: readonly Toleration[] = [
  // Nodes are not ready until there is a pod network, and these pods are what makes one.
  { key: "node.kubernetes.io/not-ready", operator: "Exists" },
  { key: "node.kubernetes.io/network-unavailable", operator: "Exists" },
  { key: "node.cloudprovider.kubernetes.io/uninitialized", operator: "Exists" },
  { key: "node-role.kubernetes.io/control-plane", operator: "Exists" },
  { key: "CriticalAddonsOnly", operator: "Exists" },
  // Leave a dead node well before the default five minutes.
  { key: "node.kubernetes.io/unreachable", operator: "Exists", effect: "NoExecute", tolerationSeconds: 30 },
];

export function tolerationsOf(link: AeroLink, role: Role): Toleration[] {
  return [...TOLERATIONS, ...(link.spec[`${role}s`].tolerations ?? [])];
}

export interface Placement {
  /** The role's pods that have neither finished nor been deleted. */
  readonly pods: readonly Pod[];
  /** 0 only if no node is eligible. */
  readonly replicas: number;
  /** The nodes that run the role, or whose pod is about to be replaced there. */
  readonly hosts: readonly Node[];
}

export function place(
  link: AeroLink,
  role: Role,
  nodes: readonly Node[],
  rolePods: readonly Pod[],
): Placement {
  const { replicas: wanted, nodeSelector } = link.spec[`${role}s`];
  const pods = rolePods.filter((pod) => !isTerminating(pod) && !hasFinished(pod));
  const occupied = new Set(pods.map((pod) => pod.spec?.nodeName));
  const tolerations = tolerationsOf(link, role);
  // A cordoned node counts while its pod runs, or the cordon alone would scale the Deployment down.
  const eligible = nodes.filter(
    (node) =>
      isSelected(node, link) &&
      hasLabels(node.metadata.labels, nodeSelector) &&
      (occupied.has(node.metadata.name) || admits(node, tolerations)),
  );
  const replicas = Math.min(wanted, eligible.length, MAX_INFRA_NODES);

  const running = nodes.filter(({ metadata }) => occupied.has(metadata.name));
  // Between a pod and its replacement, the entry stays, and with it what every Client knows.
  const listed = new Set(link.status?.[`${role}s`]?.map(({ node }) => node));
  const vacated = eligible.filter(
    ({ metadata }) => listed.has(metadata.name) && !occupied.has(metadata.name),
  );
  const hosts = [...running, ...vacated.slice(0, Math.max(0, replicas - running.length))];
  return { pods, replicas, hosts: hosts.slice(0, 2 * MAX_INFRA_NODES) };
}

/** Returns the Servers and Relays for the link's status. One that is listed already keeps its ID. */
export function listInfraNodes(
  link: AeroLink,
  identity: string,
  hosts: Readonly<Record<Role, readonly Node[]>>,
  shared?: Shared,
): Record<Role, InfraStatus[]> {
  const listed = (role: Role): InfraStatus[] => link.status?.[`${role}s`] ?? [];
  const taken = new Set(ROLES.flatMap(listed).map(({ id }) => id));
  const idOf = (role: Role, node: string): number => {
    const known = listed(role).find((infra) => infra.node === node);
    if (known) return known.id;
    let id = deriveId(identity, role, node);
    while (taken.has(id)) id = (id % MAX_INFRA_ID) + 1;
    taken.add(id);
    return id;
  };
  const list = (role: Role): InfraStatus[] =>
    hosts[role]
      .map((node) => {
        const translated = publicAddresses(node, link, shared);
        const addresses = underlayAddresses(node, link, shared);
        return { node: node.metadata.name, addresses, ...(translated && { publicAddresses: translated }) };
      })
      .filter(({ addresses }) => addresses.length > 0)
      .sort((a, b) => a.node.localeCompare(b.node))
      .map((infra) => ({ id: idOf(role, infra.node), ...infra }));
  return { server: list("server"), relay: list("relay") };
}

function deriveId(identity: string, role: Role, node: string): number {
  const digest = createHash("sha256").update(`${identity}/${role}/${node}`).digest();
  return (digest.readUIntBE(0, 6) % MAX_INFRA_ID) + 1;
}
