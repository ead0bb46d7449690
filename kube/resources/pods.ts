import type { Pod } from "../../api/kinds.ts";

/** Whether all of the pod's containers have ended for good, so that it needs no address. */
export function hasFinished({ status }: Pod): boolean {
  return status?.phase === "Succeeded" || status?.phase === "Failed";
}
