/**
 * A reserved lease is one that a node keeps for its next pod. In the place of that pod it names `RESERVE_POD`, so
 * whoever knows nothing of reserves does not take it for the node's own address. An earlier Server routes such a
 * lease but never makes one, and an earlier operator collects it.
 */
import { RESERVE_NAMESPACE } from "../../api/names.ts";

export const RESERVE_POD = { namespace: RESERVE_NAMESPACE, name: "unused", uid: "none" } as const;

/** It takes a holder, or an AeroLease's spec. */
export function isReserved({ pod }: { readonly pod?: { readonly namespace: string } }): boolean {
  return pod?.namespace === RESERVE_NAMESPACE;
}
