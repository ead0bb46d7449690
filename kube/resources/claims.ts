/** The operator, the Servers and the agents share these rules about which pod may hold an AeroClaim. */
import type { AeroClaim, Pod } from "../../api/kinds.ts";
import { MAX_PAST_PODS } from "../../api/limits.ts";
import { ANNOTATIONS } from "../../api/names.ts";

export type ClaimStatus = NonNullable<AeroClaim["status"]>;

/** The name of the claim that a pod asks for, as it is written. A template gives each pod name its own. */
export function claimNameOf(
  pod: string,
  annotations: Readonly<Record<string, string | undefined>> = {},
): string | undefined {
  const template = annotations[ANNOTATIONS.claimTemplate]?.trim();
  return (
    annotations[ANNOTATIONS.claim]?.trim() ?? (template === undefined ? undefined : `${template}-${pod}`)
  );
}

/** Whether traffic for the claim goes to some other pod now, here or in a peer. */
export function isOccupied({ status }: AeroClaim, podUid: string): boolean {
  return status?.holder ? status.holder.uid !== podUid : (status?.remote?.held ?? false);
}

/**
 * Whether it is time for a pod to take over: all of its containers have started, startup probes included.
 * Or one runs that others wait for, which could be waiting for the network in turn.
 */
export function hasStarted({ metadata, status }: Pod): boolean {
  const { containerStatuses = [], initContainerStatuses = [] } = status ?? {};
  if (metadata.deletionTimestamp) return false;
  if (initContainerStatuses.some(({ state, restartCount }) => state?.running || restartCount > 0))
    return true;
  return (
    containerStatuses.length > 0 &&
    containerStatuses.every(
      ({ started, state, restartCount }) => started || state?.terminated || restartCount > 0,
    )
  );
}

/** Why that pod may never have the claim again, if it may not. */
export function whyBarred({ metadata, status }: AeroClaim, podUid: string): string | undefined {
  if (!status?.pastPods?.includes(podUid)) return undefined;
  return `this pod has lost AeroClaim ${metadata.name} to a newer one, and cannot take it back`;
}

/** `pastPods`, once the last pod to take the claim has lost it. */
export function withLastPodPast({ pastPods = [], lastPod }: ClaimStatus = {}): string[] {
  return [...new Set(lastPod ? [...pastPods, lastPod] : pastPods)].slice(-MAX_PAST_PODS);
}
