/**
 * This controller reserves each AeroClaim's prefixes with AeroLeases, writes its status, and releases them when
 * it is deleted. Moving a claim between pods is the Servers' job.
 */

import { AERO_CLAIMS, AERO_LEASES, type AeroClaim, PODS } from "../../api/kinds.ts";
import { isStoredAs, isTerminating, keyOf } from "../../api/object.ts";
import { GRANTED_ANNOTATION } from "../../ipam/database.ts";
import { whyPodCannotHold } from "../../ipam/entitlement.ts";
import { reportOf } from "../../kube/resources/claim-reports.ts";
import { type ClaimStatus, claimNameOf } from "../../kube/resources/claims.ts";
import { readyCondition } from "../../kube/resources/conditions.ts";
import type { Controller } from "../../process/controller.ts";
import { release } from "../leases/release.ts";
import { affects, type Context, LEASE_BATCH_MS, wakeEach } from "../reconcile/context.ts";
import { hasFinalizer, setFinalizer } from "../reconcile/finalizer.ts";
import { publishReport, roamingInputsOf, withdrawReports } from "./reports.ts";
import { Reservations } from "./reservations.ts";
import { planReport, planRoaming, refused } from "./roaming.ts";
import { savePrefixes } from "./saved-prefixes.ts";
import { isInUse, leaseHolderOf, planClaimStatus } from "./status.ts";

export function claimController(context: Context): Controller {
  const controller: Controller = context.newController({
    name: "claim",
    concurrency: 4,
    reconcile: (key) => reconcile(context, controller, reservations, key),
  });
  const reservations = new Reservations(context);
  subscribe(context, controller);
  return controller;
}

function subscribe({ cluster }: Context, controller: Controller): void {
  const wakeAll = (): void => wakeEach(controller, cluster.claims);
  cluster.claims.onChange(({ object }) => controller.wake(keyOf(object.metadata)));
  cluster.links.onChange((change) => affects(change, ({ status }) => status?.identity) && wakeAll());
  cluster.peers.onChange((change) => affects(change, ({ status }) => status?.remote) && wakeAll());
  cluster.documents.onChange(({ object }) => {
    const report = reportOf(object);
    if (report) controller.wake(keyOf(report));
  });
  cluster.prefixes.onChange((change) => affects(change, ({ status }) => status?.conditions) && wakeAll());
  cluster.leases.onChange(({ object: { spec } }) => spec.claim && controller.wake(keyOf(spec.claim)));
  cluster.pods.onChange(({ object: { metadata } }) => {
    const name = claimNameOf(metadata.name, metadata.annotations);
    if (name) controller.wake(keyOf({ namespace: metadata.namespace, name }));
  });
}

async function reconcile(
  context: Context,
  controller: Controller,
  reservations: Reservations,
  key: string,
): Promise<void> {
  const { api, cluster } = context;
  const cached = cluster.claims.get(key);
  if (!cached) return withdrawReports(context, key);
  const claim = await setFinalizer(api, AERO_CLAIMS, cached, true);
  const inputs = roamingInputsOf(context, claim);
  const roaming = inputs ? planRoaming(claim, inputs) : {};
  const outcome = inputs
    ? await reservations.ensure(claim, roaming)
    : refused("NoLink", `There is no AeroLink ${claim.spec.link}, or it is not set up yet`);
  const status = planClaimStatus(claim, outcome, roaming, await isAbandoned(context, claim));
  if (isTerminating(claim) && !isInUse(status)) return finish(context, claim);
  // What blocks it can end with no event for this claim, as when a prefix has rested or a namespace is relabelled.
  if (status.prefixes?.length === 0) controller.wakeAfter(key, LEASE_BATCH_MS);
  const written = await write(context, claim, status);
  await publishReport(context, written, planReport(written, roaming));
  await updateLeases(context, written);
  await savePrefixes(api, written);
}

async function isAbandoned(
  { api, cluster }: Context,
  { metadata: { namespace = "" }, status }: AeroClaim,
): Promise<boolean> {
  if (!status?.holder) return false;
  const { pod: name, uid, node } = status.holder;
  const pod = { namespace, name, uid };
  // A new pod can take the claim before our cache has seen the pod.
  return Boolean(
    whyPodCannotHold(cluster.pods.get(pod), pod, node) &&
      whyPodCannotHold(await api.get(PODS, pod), pod, node),
  );
}

/** Servers write the status too. The version makes sure that a stale cache cannot undo a move. */
async function write({ api, events }: Context, claim: AeroClaim, next: ClaimStatus): Promise<AeroClaim> {
  if (isStoredAs(next, claim.status)) return claim;
  const { holder = null, remote = null, lastPod = null, namedClusters = null } = next;
  const { metadata } = claim;
  const patch = {
    metadata: { resourceVersion: metadata.resourceVersion },
    status: { ...next, holder, remote, lastPod, namedClusters },
  };
  const written = await api.patch(AERO_CLAIMS, metadata, patch, "status");
  const ready = readyCondition(written);
  if (ready && ready.message !== readyCondition(claim)?.message) {
    const { status, reason, message } = ready;
    events.record(AERO_CLAIMS, metadata, {
      type: status === "True" ? "Normal" : "Warning",
      reason,
      message,
    });
  }
  return written;
}

async function updateLeases({ api, cluster }: Context, claim: AeroClaim): Promise<void> {
  const { client, pod } = leaseHolderOf(claim);
  for (const { metadata, spec } of cluster.leasesByClaim.get(claim.metadata.uid)) {
    const { status } = claim;
    // Any other has lost a race, and must not look as if it had won.
    if (!status?.prefixes?.includes(spec.prefix)) continue;
    const generation = Math.max(spec.generation, status?.generation ?? 0, status?.remote?.generation ?? 0);
    const isCurrent = spec.client === client && spec.pod?.uid === pod?.uid && spec.generation === generation;
    if (isCurrent && metadata.annotations?.[GRANTED_ANNOTATION]) continue;
    await api.patch(AERO_LEASES, metadata.name, {
      metadata: { uid: metadata.uid, annotations: { [GRANTED_ANNOTATION]: "true" } },
      spec: { client, pod: pod ?? null, generation },
    });
  }
}

/** The finalizer goes first, and only if no Server has just given the claim to a pod. */
async function finish({ api, cluster }: Context, claim: AeroClaim): Promise<void> {
  if (hasFinalizer(claim)) await setFinalizer(api, AERO_CLAIMS, claim, false);
  for (const lease of cluster.leasesByClaim.get(claim.metadata.uid)) await release(api, lease);
}
