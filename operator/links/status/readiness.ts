/**
 * This file computes a link's Ready condition. If that is false, it leads with the cause that a user should fix
 * first.
 */

import type { AeroPrefix, Deployment, Pod } from "../../../api/kinds.ts";
import { demandFor, readPools } from "../../../ipam/pools.ts";
import { isReady, isTrue, readyCondition, unmet, type Verdict } from "../../../kube/resources/conditions.ts";
import { isDelegating } from "../../../kube/settings/settings.ts";
import { FAMILIES } from "../../../link/wire/ip/address.ts";
import { FULL } from "../../prefixes/status.ts";
import { TEMPLATE_ANNOTATION } from "../workloads/deployment.ts";
import type { Placement, Role } from "../workloads/placement.ts";
import { type EnrolledNode, nodesFault } from "./connected-nodes.ts";

export interface RoleState extends Placement {
  readonly role: Role;
  readonly deployment?: Deployment;
  /** The digest of the template that its pods should have. */
  readonly templateDigest?: string;
  /** Why the API server refused the Deployment or its budget. */
  readonly refusal?: string;
}

const TITLES = { server: "Server", relay: "Relay" } as const;
const MAX_QUOTED_LENGTH = 400;

export function judgeLink(
  roles: readonly RoleState[],
  prefixes: readonly AeroPrefix[],
  nodes: readonly EnrolledNode[],
): Verdict {
  const faults = roles.flatMap((role) => roleFault(role) ?? []);
  const all = [...faults, ...(prefixes.some(isDelegating) ? poolFaults(prefixes) : [prefixFault(prefixes)])];
  // One fault often causes another: no Server is ready while a Relay crashes. So all are named.
  if (all[0]) return { ...all[0], message: all.map(({ message }) => message).join(". ") };
  const counts = roles.map((state) => `${readyCount(state)} ${TITLES[state.role]}s`);
  return nodesFault(nodes) ?? { ok: true, reason: "Ready", message: `${counts.join(" and ")} are ready` };
}

/** Such as `1/2`. */
export function readyCount({ pods, replicas }: Placement): string {
  return `${pods.filter(isReady).length}/${replicas}`;
}

/** Why the role does not have all its pods ready, and made from the present template. */
export function roleFault(state: RoleState): Verdict | undefined {
  const { role, pods, replicas, refusal, templateDigest } = state;
  const title = TITLES[role];
  if (refusal) return unmet("WorkloadRefused", `The ${title}s cannot be deployed: ${refusal}`);
  if (replicas === 0) {
    return unmet(
      "NoEligibleNodes",
      `No node can run a ${title}: check spec.nodeSelector, spec.${role}s.nodeSelector and the nodes' taints`,
    );
  }
  if (pods.filter(isReady).length < replicas) {
    return unmet(`${title}sNotReady`, `${readyCount(state)} ${title}s are ready: ${whyShort(state)}`);
  }
  if (pods.some(({ metadata }) => metadata.annotations?.[TEMPLATE_ANNOTATION] !== templateDigest)) {
    return unmet("RollingOut", `The ${title}s are being replaced, one at a time`);
  }
  return undefined;
}

function whyShort({ pods, deployment }: RoleState): string {
  const unready = pods
    .filter((pod) => !isReady(pod))
    .sort((a, b) => a.metadata.name.localeCompare(b.metadata.name));
  for (const pod of unready) {
    const cause = whyPodFails(pod);
    if (cause) return `${describe(pod)} ${cause}`;
  }
  const blocked = deployment?.status?.conditions?.find(
    ({ type, status }) => type === "ReplicaFailure" && status === "True",
  );
  if (blocked) return `a pod cannot be created: ${quote(blocked.message)}`;
  return unready[0] ? `${describe(unready[0])} is not ready yet` : "waiting for pods to be created";
}

function describe({ metadata, spec }: Pod): string {
  return spec?.nodeName ? `pod ${metadata.name} on node ${spec.nodeName}` : `pod ${metadata.name}`;
}

function whyPodFails({ status }: Pod): string | undefined {
  const unscheduled = status?.conditions?.find(
    (condition) => condition.type === "PodScheduled" && condition.status === "False",
  );
  if (unscheduled) return `cannot be scheduled: ${quote(unscheduled.message)}`;
  const { state, lastState } = status?.containerStatuses?.[0] ?? {};
  const exit = state?.terminated ?? lastState?.terminated;
  if (exit) {
    // The message is the end of the log, and the pod's last line says why it stopped.
    const lastLine = exit.message?.trim().split("\n").at(-1);
    return `exited with code ${exit.exitCode}: ${quote(lastLine || exit.reason)}`;
  }
  if (state?.waiting?.message) return `is in ${state.waiting.reason}: ${quote(state.waiting.message)}`;
  return undefined;
}

function prefixFault(prefixes: readonly AeroPrefix[]): Verdict {
  const [first] = prefixes;
  if (!first) return unmet("NoPrefix", "No AeroPrefix names this link, so it has no addresses for pods");
  const why = readyCondition(first)?.message ?? "It has not been checked yet";
  return unmet("NoPrefix", `No AeroPrefix of this link is ready. "${first.metadata.name}": ${why}`);
}

/**
 * A pod needs a prefix of each family that the link has, so one full family stops it. A range that is
 * limited to some namespaces stops only their pods, and is no fault of the link.
 */
function poolFaults(prefixes: readonly AeroPrefix[]): Verdict[] {
  const pools = readPools(prefixes);
  const full = new Set(prefixes.filter((it) => isTrue(it, FULL)).map(({ metadata }) => metadata.name));
  return FAMILIES.flatMap((family) => {
    const names = demandFor(pools, undefined, { family })?.sources.map(({ pool }) => pool.name) ?? [];
    if (names.length === 0 || !names.every((name) => full.has(name))) return [];
    const listed = quote(names.join(", "));
    return unmet(
      "PoolFull",
      `No IPv${family} prefix is free for a new pod. Add an AeroPrefix beside ${listed}`,
    );
  });
}

function quote(text = "no reason given"): string {
  return text.slice(0, MAX_QUOTED_LENGTH).toWellFormed();
}
