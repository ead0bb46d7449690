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
import { affects, type Context, LEASE_BATCH_MS } from "../reconcile/context.ts";
import { hasFinalizer, setFinalizer } from "../reconcile/finalizer.ts";
import { publishReport, roamingInputsOf, withdrawReports } from "./reports.ts";
import { type Outcome, Reservations, refused } from "./reservations.ts";
import { planReport, planRoaming, type Roaming } from "./roaming.ts";
import { savePrefixes } from "./saved-prefixes.ts";
import { isInUse, leaseHolderOf, planClaimStatus } from "./status.ts";

export function claimController(context: Context): Controller {
  const controller: Controller = context.newController({
    name: "claim",
    concurrency: 4,
    reconcile: (key) => reconciler.reconcile(key),
  });
  const reconciler = new ClaimReconciler(context, controller);
  subscribe(context, controller);
  return controller;
}

function subscribe({ cluster }: Context, controller: Controller): void {
  const wakeAll = (): void => {
    for (const { metadata } of cluster.claims.values()) controller.wake(keyOf(metadata));
  };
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

class ClaimReconciler {
  readonly #context: Context;
  readonly #controller: Controller;
  readonly #reservations: Reservations;

  constructor(context: Context, controller: Controller) {
    this.#context = context;
    this.#controller = controller;
    this.#reservations = new Reservations(context);
  }

  async reconcile(key: string): Promise<void> {
    const { api, cluster } = this.#context;
    const cached = cluster.claims.get(key);
    if (!cached) return withdrawReports(this.#context, key);
    const claim = await setFinalizer(api, AERO_CLAIMS, cached, true);
    const inputs = roamingInputsOf(this.#context, claim);
    const roaming = inputs ? planRoaming(claim, inputs) : {};
    const status = planClaimStatus(claim, {
      outcome: inputs
        ? await this.#resolve(claim, roaming)
        : refused("NoLink", `There is no AeroLink ${claim.spec.link}, or it is not set up yet`),
      abandoned: await this.#isAbandoned(claim),
      roaming,
    });
    if (isTerminating(claim) && !isInUse(status)) return this.#finish(claim);
    // What blocks it can end with no event for this claim, as when a prefix has rested or a namespace is relabelled.
    if (status.prefixes?.length === 0) this.#controller.wakeAfter(key, LEASE_BATCH_MS);
    const written = await this.#write(claim, status);
    await publishReport(this.#context, written, planReport(written, roaming));
    await this.#updateLeases(written);
    await savePrefixes(api, written);
  }

  async #resolve(claim: AeroClaim, { refusal, loan }: Roaming): Promise<Outcome> {
    if (!refusal) return this.#reservations.ensure(claim, loan);
    await this.#reservations.drop(claim);
    return { refusal };
  }

  async #isAbandoned({ metadata: { namespace = "" }, status }: AeroClaim): Promise<boolean> {
    const { api, cluster } = this.#context;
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
  async #write(claim: AeroClaim, next: ClaimStatus): Promise<AeroClaim> {
    const { api, events } = this.#context;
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

  async #updateLeases(claim: AeroClaim): Promise<void> {
    const { client, pod } = leaseHolderOf(claim);
    for (const { metadata, spec } of this.#context.cluster.leasesByClaim.get(claim.metadata.uid)) {
      const { status } = claim;
      // Any other has lost a race, and must not look as if it had won.
      if (!status?.prefixes?.includes(spec.prefix)) continue;
      const generation = Math.max(spec.generation, status?.generation ?? 0, status?.remote?.generation ?? 0);
      const isCurrent =
        spec.client === client && spec.pod?.uid === pod?.uid && spec.generation === generation;
      if (isCurrent && metadata.annotations?.[GRANTED_ANNOTATION]) continue;
      await this.#context.api.patch(AERO_LEASES, metadata.name, {
        metadata: { uid: metadata.uid, annotations: { [GRANTED_ANNOTATION]: "true" } },
        spec: { client, pod: pod ?? null, generation },
      });
    }
  }

  /** The finalizer goes first, and only if no Server has just given the claim to a pod. */
  async #finish(claim: AeroClaim): Promise<void> {
    const { api } = this.#context;
    if (hasFinalizer(claim)) await setFinalizer(api, AERO_CLAIMS, claim, false);
    for (const lease of this.#context.cluster.leasesByClaim.get(claim.metadata.uid))
      await release(api, lease);
  }
}
