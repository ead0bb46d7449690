/** When a lease has outlived its holder. */
import type { AeroLease, AeroLink, Node, Pod } from "../../api/kinds.ts";
import { podTrouble } from "../leases/admission.ts";
import { isSelected } from "./nodes.ts";

/** The objects that a lease names, as far as they exist. */
export interface Holders {
  readonly node: Node | undefined;
  readonly pod: Pod | undefined;
  readonly link: AeroLink | undefined;
  readonly hasClient: boolean;
}

/** Nothing while the lease is needed. A pod is judged as a Server judges it, so the two never disagree. */
export function whyGarbage({ spec }: AeroLease, { node, pod, link, hasClient }: Holders): string | undefined {
  if (!node) return `node ${spec.client} does not exist`;
  if (spec.pod) return podTrouble(pod, spec.pod, spec.client);
  // The AeroClient of a selected node is about to be made again.
  if (hasClient || (link && isSelected(node, link))) return undefined;
  return `node ${spec.client} has left link ${spec.link}`;
}
