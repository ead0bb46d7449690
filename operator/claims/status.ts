/** This file computes the operator's part of an AeroClaim's status. */

import type { AeroClaim, AeroLease } from "../../api/kinds.ts";
import { isTerminating } from "../../api/object.ts";
import { NO_CLIENT } from "../../ipam/lease-cache.ts";
import { type ClaimStatus, withLastPodPast } from "../../kube/resources/claims.ts";
import { nextCondition, READY, type Verdict } from "../../kube/resources/conditions.ts";
import { formatPrefix } from "../../link/wire/ip/address.ts";
import type { Outcome } from "./reservations.ts";
import type { Roaming } from "./roaming.ts";

export interface Findings {
  readonly outcome: Outcome;
  /** The holder's pod has ended or gone. */
  readonly abandoned: boolean;
  readonly roaming: Roaming;
}

export function planClaimStatus(claim: AeroClaim, { outcome, abandoned, roaming }: Findings): ClaimStatus {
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
    return {
      ok: false,
      reason: "Terminating",
      message: `${user} has it, and it will be deleted after that pod`,
    };
  }
  if (isInUse(status)) return { ok: true, reason: holder ? "Held" : "HeldByPeer", message: `${user} has it` };
  return { ok: true, reason: "Available", message: "The next pod that names it gets it" };
}
