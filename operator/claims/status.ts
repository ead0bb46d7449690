/** This file computes the operator's part of an AeroClaim's status. */

import type { AeroClaim, AeroLease } from "../../api/kinds.ts";
import { isTerminating } from "../../api/object.ts";
import { NO_CLIENT } from "../../ipam/lease-cache.ts";
import { type ClaimStatus, withLastPodPast } from "../../kube/resources/claims.ts";
import { nextCondition, READY, unmet, type Verdict } from "../../kube/resources/conditions.ts";
import { formatPrefix, type Prefix } from "../../link/wire/ip/address.ts";
import type { Roaming } from "./roaming.ts";

/** An Outcome is the prefixes that a claim gets, or the reason why it gets none. */
export type Outcome = { readonly prefixes: readonly Prefix[] } | { readonly refusal: Verdict };

/** `abandoned` says that the holder's pod has ended or gone. */
export function planClaimStatus(
  claim: AeroClaim,
  outcome: Outcome,
  roaming: Roaming,
  abandoned: boolean,
): ClaimStatus {
  const { elsewhere: move, unknownPeers = [] } = roaming;
  const remote = move && { cluster: move.cluster, generation: move.generation, held: move.held };
  const before = claim.status ?? {};
  const prefixes = "prefixes" in outcome ? outcome.prefixes.map(formatPrefix) : [];
  // A pod cannot change its addresses, so one that loses any of them loses the claim.
  const intact = (before.prefixes ?? []).every((prefix) => prefixes.includes(prefix));
  const holder = intact && !abandoned && !remote ? before.holder : undefined;
  const status = {
    ...before,
    observedGeneration: claim.metadata.generation,
    prefixes,
    holder,
    remote,
    namedClusters: roaming.namedClusters,
    ...(remote && before.lastPod && { pastPods: withLastPodPast(before), lastPod: undefined }),
  };
  const verdict = "refusal" in outcome ? outcome.refusal : describe(claim, status);
  const note = unknownPeers.length > 0 ? `. No peered cluster is named ${unknownPeers.join(" or ")}` : "";
  const ready = nextCondition(claim, READY, { ...verdict, message: verdict.message + note });
  return { ...status, conditions: [ready] };
}

/** Whether a pod has the prefixes, here or in a peer. */
export function isInUse({ holder, remote }: ClaimStatus): boolean {
  return holder !== undefined || remote?.held === true;
}

/** What a claim's leases should say of its holder. NetworkPolicies find a prefix's pod by them. */
export function leaseHolderOf({
  metadata: { namespace = "" },
  status: { holder } = {},
}: AeroClaim): Pick<AeroLease["spec"], "client" | "pod"> {
  return {
    client: holder?.node ?? NO_CLIENT,
    pod: holder && { namespace, name: holder.pod, uid: holder.uid },
  };
}

function describe(claim: AeroClaim, status: ClaimStatus): Verdict {
  const { holder, remote } = status;
  const user = holder ? `Pod ${holder.pod} on node ${holder.node}` : `A pod in cluster ${remote?.cluster}`;
  if (isTerminating(claim)) {
    return unmet("Terminating", `${user} has it, and it will be deleted after that pod`);
  }
  if (isInUse(status)) return { ok: true, reason: holder ? "Held" : "HeldByPeer", message: `${user} has it` };
  return { ok: true, reason: "Available", message: "The next pod that names it gets it" };
}
