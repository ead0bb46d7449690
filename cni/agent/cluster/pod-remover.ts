/** Deletes pods that have lost their network for good. The kubelet would leave them Running and Ready. */
import type { ApiClient } from "../../../api/client.ts";
import { AERO_CLAIMS, PODS } from "../../../api/kinds.ts";
import { isTerminating } from "../../../api/object.ts";
import type { PodIdentity } from "../../../link/roles/model.ts";
import type { Logger } from "../../../link/runtime/log.ts";
import { Routine, settleAll } from "../routine.ts";

const RETRY_MS = 3_000;

export class PodRemover {
  readonly #api: ApiClient;
  readonly #log: Logger;
  /** At most one entry for each pod of the node. */
  readonly #due = new Map<PodIdentity, string | undefined>();
  #routine: Routine | undefined;

  constructor(api: ApiClient, log: Logger) {
    this.#api = api;
    this.#log = log;
  }

  /** Returns at once, and keeps trying through an API outage. `claim` names the AeroClaim that the pod has lost. */
  remove(pod: PodIdentity, claim?: string): void {
    this.#due.set(pod, claim);
    this.#routine ??= new Routine("pod removal", RETRY_MS, this.#log, () =>
      settleAll([...this.#due].map((it) => this.#delete(...it))),
    );
    this.#routine.wake();
  }

  async stop(): Promise<void> {
    await this.#routine?.stop();
  }

  async #delete(identity: PodIdentity, claim: string | undefined): Promise<void> {
    const pod = await this.#api.get(PODS, identity);
    // A finished pod loses its lease too, and its owner still needs its status and logs.
    const hasFinished = pod?.status?.phase === "Succeeded" || pod?.status?.phase === "Failed";
    const isRunning = pod?.metadata.uid === identity.uid && !hasFinished && !isTerminating(pod);
    if (isRunning && !(await this.#hasMoved(identity, claim))) {
      await this.#api.delete(PODS, identity, { uid: identity.uid });
      this.#log.warn({ pod: identity }, "deleted a pod that has no network");
    }
    this.#due.delete(identity);
  }

  /** A pod whose claim has passed on must stay: its replacement would take the claim back. */
  async #hasMoved({ namespace }: PodIdentity, name: string | undefined): Promise<boolean> {
    const claim = name === undefined ? undefined : await this.#api.get(AERO_CLAIMS, { namespace, name });
    return Boolean(claim?.status?.lastPod ?? claim?.status?.pastPods?.length);
  }
}
