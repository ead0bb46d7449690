import type { Pod } from "../../../api/kinds.ts";
import { GROUP, MIRROR_ANNOTATION } from "../../../api/names.ts";
import { bareMetadata } from "../../../api/object.ts";
import { claimNameOf, hasStarted } from "../../../kube/resources/claims.ts";
import type { PodIdentity } from "../../../link/protocol/model.ts";
import { type HostPort, hostPortsOf } from "../host/tables/host-ports.ts";
import { BANDWIDTH_ANNOTATIONS } from "./annotations.ts";

/** A SlimPod is the little that the agent keeps in memory of each pod of its node. */
export type SlimPod = Pod & {
  readonly hostPorts?: readonly HostPort[];
  readonly started?: boolean;
  readonly awaitsNetwork?: boolean;
};

const FOREIGN_ANNOTATIONS: readonly string[] = [MIRROR_ANNOTATION, ...Object.values(BANDWIDTH_ANNOTATIONS)];

export function identityOf({ metadata: { namespace = "", name, uid } }: Pod): PodIdentity {
  return { namespace, name, uid };
}

export function claimOfPod({ metadata }: Pod): string | undefined {
  return claimNameOf(metadata.name, metadata.annotations);
}

export function trimPod(pod: Pod): SlimPod {
  const { metadata } = pod;
  const kept = Object.entries(metadata.annotations ?? {}).filter(
    ([key]) => key.startsWith(`${GROUP}/`) || FOREIGN_ANNOTATIONS.includes(key),
  );
  return {
    metadata: { ...bareMetadata(metadata), annotations: Object.fromEntries(kept) },
    started: hasStarted(pod),
    hostPorts: hostPortsOf(pod),
    awaitsNetwork: pod.status?.phase === "Pending" && !pod.status.podIP && !pod.spec?.hostNetwork,
  };
}
