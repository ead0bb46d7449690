/** This file computes an AeroPrefix's status. */
import type { AeroLease, AeroLink, AeroPrefix } from "../../api/kinds.ts";
import { isTerminating } from "../../api/object.ts";
import { ACCEPTED, nextCondition, READY, unmet, type Verdict } from "../../kube/resources/conditions.ts";
import { missingLink } from "../reconcile/status.ts";
import { describeHolders, measureUsage, type Usage } from "./usage.ts";

export const FULL = "Full";
export const CONFLICT = "Conflict";

export interface PrefixState {
  readonly link: AeroLink | undefined;
  readonly acceptance: Verdict;
  /** An overlap with a node's address or a Service range. */
  readonly conflict: Verdict | undefined;
  /** Those within the range. */
  readonly leases: readonly AeroLease[];
}

export function planPrefixStatus(prefix: AeroPrefix, state: PrefixState): NonNullable<AeroPrefix["status"]> {
  const { acceptance, conflict, leases } = state;
  const usage = acceptance.ok ? measureUsage(prefix, leases) : undefined;
  return {
    observedGeneration: prefix.metadata.generation,
    ...usage,
    ...(prefix.status?.resting && { resting: prefix.status.resting }),
    conditions: [
      nextCondition(prefix, READY, readiness(prefix, state)),
      nextCondition(prefix, ACCEPTED, acceptance),
      ...(usage ? [nextCondition(prefix, FULL, fullness(prefix, usage))] : []),
      ...(usage && conflict ? [nextCondition(prefix, CONFLICT, { ...conflict, ok: true })] : []),
    ],
  };
}

function readiness(prefix: AeroPrefix, { link, acceptance, leases }: PrefixState): Verdict {
  if (!acceptance.ok) return acceptance;
  if (isTerminating(prefix)) return unmet("Terminating", describeHolders(leases));
  if (!link) return missingLink(prefix.spec.link);
  if (isTerminating(link)) {
    return unmet("LinkTerminating", `AeroLink "${prefix.spec.link}" is being deleted`);
  }
  return { ok: true, reason: "Ready", message: `Servers may delegate from ${prefix.spec.cidr}` };
}

function fullness({ spec }: AeroPrefix, { available, delegationLength }: Usage): Verdict {
  return available === 0
    ? { ok: true, reason: "PoolFull", message: `${spec.cidr} is full: no /${delegationLength} is free` }
    : unmet("Available", `${spec.cidr} has room`);
}
