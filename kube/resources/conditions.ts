/**
 * These functions read and build the conditions in a resource's status. Condition types that several programs
 * use are named here.
 */
import type { Condition } from "../../api/fields/common.ts";

export type { Condition };

export const READY = "Ready";
/** On an AeroPrefix: whether its range belongs to its link. */
export const ACCEPTED = "Accepted";
/** On an AeroPeer: whether both sides accept all of each other's ranges. */
export const PREFIXES_ACCEPTED = "PrefixesAccepted";
/** On the default link: whether every changed `defaultLink` value of the chart has taken effect. */
export const CHART_VALUES_APPLIED = "ChartValuesApplied";
/** On an AeroLink whose MTU came from its underlay: false if some node's uplink is now too small for it. */
export const MTU_FITS = "MTUFits";
/** On an AeroClient and on its AeroLink: false if any packets are forwarded in user space. */
export const KERNEL_FORWARDING = "KernelForwarding";
/** On an AeroLink that is not plain: whether every node sends and accepts only WireGuard. */
export const ENCRYPTED = "Encrypted";
/** The reason of `KERNEL_FORWARDING` when it is false though the link's `fastPath` is on. */
export const IN_USER_SPACE = "UserSpace";

export const FAST_PATH_OFF: Verdict = unmet(
  "Disabled",
  "The link's fastPath is off, so all is forwarded in user space.",
);

const MAX_MESSAGE_LENGTH = 1024;

/** A Verdict is what a condition should now say, without its type and times. */
export interface Verdict {
  readonly ok: boolean;
  /** One word in UpperCamelCase, for programs. */
  readonly reason: string;
  /** Names the cause, for people. */
  readonly message: string;
}

export function unmet(reason: string, message: string): Verdict {
  return { ok: false, reason, message };
}

/** What the conditions of Kubernetes' own objects share with ours. */
export interface AnyCondition {
  readonly type: string;
  readonly status: string;
  readonly message?: string;
}

export interface WithConditions<C extends AnyCondition = Condition> {
  readonly metadata: { readonly generation?: number };
  readonly status?: { readonly conditions?: readonly C[] };
}

export function findCondition<C extends AnyCondition>(
  object: WithConditions<C>,
  type: string,
): C | undefined {
  return object.status?.conditions?.find((condition) => condition.type === type);
}

export function isTrue(object: WithConditions<AnyCondition>, type: string): boolean {
  return findCondition(object, type)?.status === "True";
}

export function readyCondition<C extends AnyCondition>(object: WithConditions<C>): C | undefined {
  return findCondition(object, READY);
}

export function isReady(object: WithConditions<AnyCondition>): boolean {
  return isTrue(object, READY);
}

/** Returns the object's next condition of that type. It equals the present one if the verdict has not changed. */
export function nextCondition(
  object: WithConditions,
  type: string,
  verdict: Verdict,
  now: Date = new Date(),
): Condition {
  const status = verdict.ok ? "True" : "False";
  const present = findCondition(object, type);
  return {
    type,
    status,
    reason: verdict.reason,
    message: clip(verdict.message),
    observedGeneration: object.metadata.generation ?? 0,
    lastTransitionTime: present?.status === status ? present.lastTransitionTime : timestamp(now),
  };
}

/** In whole seconds, as Kubernetes keeps time. */
export function timestamp(time: Date): string {
  return time.toISOString().replace(/\.\d+Z$/, "Z");
}

/** Cuts a message to what a condition or an Event can hold. */
export function clip(message: string): string {
  if (message.length <= MAX_MESSAGE_LENGTH) return message;
  return `${message.slice(0, MAX_MESSAGE_LENGTH - 3).toWellFormed()}...`;
}
