/** A reader says which objects of one kind can matter to a policy, and which part of them an agent keeps. */

import {
  AERO_LEASES,
  type AeroLease,
  NAMESPACES,
  type Namespace,
  PODS,
  type Pod,
} from "../../../api/kinds.ts";
import { MIRROR_ANNOTATION } from "../../../api/names.ts";
import { bareMetadata } from "../../../api/object.ts";
import { NETWORK_POLICIES, type NetworkPolicy } from "../../../api/upstream/network-policy.ts";
import { isReserved } from "../../../kube/resources/reserve.ts";
import type { PodIdentity } from "../../../link/protocol/model.ts";
import type { Labels, NamedPort, PodFacts } from "../model.ts";
import type { KindReader } from "./scoped-cache.ts";

export interface PodRecord extends PodIdentity, PodFacts {
  /** The uid by which the kubelet knows a static pod. */
  readonly mirrorUid: string | undefined;
}

export interface NamespaceRecord {
  readonly name: string;
  readonly labels: Labels;
}

/** The identity is that of the pod that holds the prefix. */
export interface LeaseRecord extends PodIdentity {
  readonly prefix: string;
}

const NO_PORTS: readonly NamedPort[] = [];

export const POLICY_READER: KindReader<NetworkPolicy, NetworkPolicy> = {
  kind: NETWORK_POLICIES,
  read: ({ metadata, spec }) => ({ metadata: bareMetadata(metadata), spec }),
};

export const NAMESPACE_READER: KindReader<Namespace, NamespaceRecord> = {
  kind: NAMESPACES,
  read: ({ metadata: { name, labels = {} } }) => ({ name, labels }),
};

export const POD_READER: KindReader<Pod, PodRecord> = {
  kind: PODS,
  fieldSelector: "spec.hostNetwork=false",
  read: readPod,
};

/** The pods that have a network on this node, or are about to get one. */
export function localPodReader(node: string): KindReader<Pod, PodRecord> {
  const unfinished = "status.phase!=Succeeded,status.phase!=Failed";
  return { ...POD_READER, fieldSelector: `spec.nodeName=${node},${POD_READER.fieldSelector},${unfinished}` };
}

/** The leases of other nodes' pods. The agent knows the addresses of its own pods sooner than the API does. */
export function remoteLeaseReader(node: string): KindReader<AeroLease, LeaseRecord> {
  return {
    kind: AERO_LEASES,
    fieldSelector: `spec.client!=${node}`,
    // A claim's lease has no pod between two holders, and its namespace must hear of that change too.
    namespaceField: { path: "spec.pod.namespace", of: ({ spec }) => (spec.pod ?? spec.claim)?.namespace },
    read: ({ spec: { pod, prefix } }) =>
      pod && !isReserved({ pod })
        ? { namespace: pod.namespace, name: pod.name, uid: pod.uid, prefix }
        : undefined,
  };
}

export function isRecordOf({ namespace, name, uid }: PodIdentity, record: PodRecord): boolean {
  return (
    record.namespace === namespace && record.name === name && (record.uid === uid || record.mirrorUid === uid)
  );
}

function readPod({
  metadata: { namespace = "", name, uid, labels = {}, annotations },
  spec,
}: Pod): PodRecord {
  const sidecars = spec?.initContainers?.filter(({ restartPolicy }) => restartPolicy === "Always") ?? [];
  const ports = [...(spec?.containers ?? []), ...sidecars]
    .flatMap((container) => container.ports ?? [])
    .flatMap(({ name, protocol = "TCP", containerPort: port }) => (name ? { name, protocol, port } : []));
  const mirrorUid = annotations?.[MIRROR_ANNOTATION];
  // The copy has no spare capacity, which thousands of short arrays would otherwise keep.
  return { namespace, name, uid, mirrorUid, labels, ports: ports.length > 0 ? ports.slice() : NO_PORTS };
}
