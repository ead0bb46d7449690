import { AERO_CLAIMS, PODS, type Pod } from "../../../api/kinds.ts";
import { hasController, isTerminating } from "../../../api/object.ts";
import type { ApiClient } from "../../../kube/client/client.ts";
import { isOccupied, whyBarred } from "../../../kube/resources/claims.ts";
import { hasFinished } from "../../../kube/resources/pods.ts";
import type { PodIdentity } from "../../../link/protocol/model.ts";
import { Controller, type Telemetry } from "../../../process/controller.ts";
import { vethName } from "../../protocol/names.ts";

/** The AeroClaim that a pod has lost, and the veth by which it had it. */
export interface LostClaim {
  readonly name: string;
  readonly veth: string;
}

export interface RemoverOptions extends Telemetry {
  readonly api: ApiClient;
  readonly warn: (pod: PodIdentity, reason: string, message: string) => void;
  /** How long a claim must have no holder before a former holder is replaced. */
  readonly vacancyMs?: number;
}

interface Candidate {
  readonly identity: PodIdentity;
  readonly claim?: string;
  readonly veth?: string;
  /** The pod may be sound: it has lost its network only if its claim lists it as a past holder. */
  isSuspected?: boolean;
  vacantSince?: number;
}

/** Nothing announces that a claim has become vacant, since the agent watches only the claims that its node has. */
const RETRY_MS = 3_000;
/** A holder that is merely being replaced leaves its claim vacant for a moment. */
const VACANCY_MS = 30_000;
/** After a move, the old pod has this long to finish, and its user to copy files out of it. */
const MOVE_GRACE_SECONDS = 600;
const MULTUS_NETWORKS = "k8s.v1.cni.cncf.io/networks";

/**
 * The PodRemover ends pods that have lost their network for good. The kubelet would leave them Running and Ready,
 * and it overwrites any status that says otherwise.
 *
 * A pod with a controller is deleted, so that it is replaced. Any other is given a deadline, at which the kubelet
 * stops it. It then stays as Failed, with its manifest and logs.
 */
export class PodRemover {
  readonly #options: RemoverOptions;
  /** By uid: at most one entry for each pod of the node. */
  readonly #due = new Map<string, Candidate>();
  readonly #controller: Controller;

  constructor(options: RemoverOptions) {
    this.#options = options;
    this.#controller = new Controller(options, {
      name: "pod-removal",
      concurrency: Infinity,
      reconcile: (uid) => this.#reconcile(uid),
    });
  }

  /** Returns at once, and keeps trying through an API outage. */
  remove(identity: PodIdentity, claim?: LostClaim): void {
    this.#add({ identity, claim: claim?.name, veth: claim?.veth });
  }

  /** The same, but only if the pod has lost that claim to another, as it may have before this agent started. */
  removeIfSuperseded(identity: PodIdentity, claim: string): void {
    if (!this.#due.has(identity.uid)) this.#add({ identity, claim, isSuspected: true });
  }

  stop(): Promise<void> {
    return this.#controller.stop();
  }

  #add(candidate: Candidate): void {
    this.#due.set(candidate.identity.uid, candidate);
    this.#controller.wake(candidate.identity.uid);
  }

  async #reconcile(uid: string): Promise<void> {
    const due = this.#due.get(uid);
    if (!due) return;
    // Before the attempt, so that it also caps the back-off after a failure.
    this.#controller.wakeAfter(uid, RETRY_MS);
    if ((await this.#settle(due)) && this.#due.get(uid) === due) this.#due.delete(uid);
  }

  /** Resolves to false if the pod has to be looked at again. */
  async #settle(candidate: Candidate): Promise<boolean> {
    const { api, log, vacancyMs = VACANCY_MS } = this.#options;
    const { identity, claim: name, veth } = candidate;
    const { namespace, uid } = identity;
    const pod = await api.get(PODS, identity);
    // A finished pod loses its lease too, and its owner still needs its status and logs.

    if (pod?.metadata.uid !== uid || hasFinished(pod) || isTerminating(pod)) return true;

    const claim = name === undefined ? undefined : await api.get(AERO_CLAIMS, { namespace, name });
    const holder = claim?.status?.holder;
    // A newer sandbox of the same pod has the claim.
    if (holder?.uid === uid && vethName(holder.id) !== veth) return true;
    if (candidate.isSuspected && !(claim && whyBarred(claim, uid))) return true;
    candidate.isSuspected = false;
    // News of a move to a peer can reach the node before the claim's status, so any claim that stands may have moved.
    const mayHaveMoved = Boolean(claim?.status?.prefixes?.length);

    if (!hasController(pod)) {
      // The source of a live migration may go on working over a further interface.
      if (mayHaveMoved && pod.metadata.annotations?.[MULTUS_NETWORKS]) return true;
      await this.#stopPod(identity, pod, mayHaveMoved ? MOVE_GRACE_SECONDS : 0);
      return true;
    }
    // A replacement takes the claim from whoever has it. Two replicas would replace each other without end.
    const isTaken = claim !== undefined && isOccupied(claim, uid);
    candidate.vacantSince = isTaken ? undefined : (candidate.vacantSince ?? performance.now());
    if (candidate.vacantSince === undefined) return false;
    if (mayHaveMoved && performance.now() - candidate.vacantSince < vacancyMs) return false;
    await api.delete(PODS, identity, { uid });
    log.warn({ pod: identity }, "deleted a pod that has no network");
    return true;
  }

  async #stopPod(identity: PodIdentity, { spec, status }: Pod, graceSeconds: number): Promise<void> {
    const { api, log, warn } = this.#options;
    // The deadline counts from the pod's start. It must be positive, and may only be brought forward.
    const age = status?.startTime ? Math.floor((Date.now() - Date.parse(status.startTime)) / 1000) : 0;
    const activeDeadlineSeconds = Math.max(age + graceSeconds, 1);
    if ((spec?.activeDeadlineSeconds ?? Infinity) <= activeDeadlineSeconds) return;
    await api.patch(PODS, identity, { metadata: { uid: identity.uid }, spec: { activeDeadlineSeconds } });
    const when = graceSeconds > 0 ? `in ${graceSeconds / 60} minutes` : "now";
    warn(identity, "NoNetwork", `The pod has no network, and no controller to replace it. It stops ${when}.`);
    log.warn({ pod: identity, graceSeconds }, "set a deadline for a pod that has no network");
  }
}
