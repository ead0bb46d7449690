/** When a lease has outlived its holder. */
import type { AeroLease, AeroLink, Node, Pod } from "../../api/kinds.ts";
import { hasFinished } from "./members.ts";
import { isSelected } from "./nodes.ts";

/** A static pod runs under the UID in this annotation, not that of its mirror in the API. */
export const MIRROR_ANNOTATION = "kubernetes.io/config.mirror";

export type GarbageReason = "node_gone" | "client_gone" | "pod_gone" | "pod_replaced" | "pod_finished";

/** The objects that a lease names, as far as they exist. */
export interface Holders {
  readonly node: Node | undefined;
  readonly pod: Pod | undefined;
  readonly link: AeroLink | undefined;
  readonly hasClient: boolean;
}

export function whyGarbage(
  { spec }: AeroLease,
  { node, pod, link, hasClient }: Holders,
): GarbageReason | undefined {
  if (!node) return "node_gone";
  // The AeroClient of a selected node is about to be made again.
  if (!spec.pod) return hasClient || (link && isSelected(node, link)) ? undefined : "client_gone";
  if (!pod) return "pod_gone";
  const uids = [pod.metadata.uid, pod.metadata.annotations?.[MIRROR_ANNOTATION]];
  if (spec.pod.uid && !uids.includes(spec.pod.uid)) return "pod_replaced";
  return hasFinished(pod) ? "pod_finished" : undefined;
}
