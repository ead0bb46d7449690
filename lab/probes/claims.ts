/** An AeroClaim that goes from pod to pod, as in a live migration. */

import type { AeroClaim } from "../../api/kinds.ts";
import { ANNOTATIONS, API_VERSION } from "../../api/names.ts";
import { isReady, readyCondition } from "../../api/status/conditions.ts";
import type { NetworkPlace } from "../machine/sandbox.ts";
import type { Job } from "../support/run.ts";
import { waitFor } from "../support/wait.ts";
import { type StreamReport, startEcho, streamThrough } from "./gap.ts";
import type { RunningPod, Workspace } from "./pods.ts";

const SIGN = "/tmp/started";

export interface Place {
  readonly workspace: Workspace;
  readonly node: string;
}

export interface Candidate {
  readonly pod: RunningPod;
  /** Lets it count as started, and waits until it has the claim. */
  takeOver(): Promise<void>;
}

export class RovingClaim implements AsyncDisposable {
  readonly name: string;
  #serial = 0;
  #holder: { readonly pod: RunningPod; readonly echo: Job } | undefined;

  constructor(name: string) {
    this.name = name;
  }

  /** Its pod, once `settle` or `move` has given it one. */
  get holder(): RunningPod {
    if (!this.#holder) throw new Error(`No pod has AeroClaim ${this.name}`);
    return this.#holder.pod;
  }

  /** The workspaces have one name, and their clusters are peered. */
  async create(home: Workspace, guests: readonly Workspace[] = [], spec: object = {}): Promise<void> {
    const peers = guests.length > 0 ? guests.map(({ cluster }) => cluster.name) : undefined;
    await this.#apply(home, { ...spec, peers });
    for (const guest of guests) await this.#apply(guest, { home: home.cluster.name });
  }

  /** A pod that has the claim's addresses, and none of its traffic while another has the claim. */
  async standBy({ workspace, node }: Place): Promise<Candidate> {
    const name = `${this.name}-${++this.#serial}`;
    const annotations = { [ANNOTATIONS.claim]: this.name };
    const [pod] = await workspace.startPods([{ name, node, annotations, startedIf: ["test", "-e", SIGN] }]);
    const takeOver = async (): Promise<void> => {
      await pod.exec(["touch", SIGN]);
      await workspace.kubectl([
        "wait",
        `aeroclaim/${this.name}`,
        `--for=jsonpath={.status.holder.pod}=${name}`,
        "--timeout=60s",
      ]);
    };
    return { pod, takeOver };
  }

  /** Gives it to a first pod. */
  async settle(place: Place): Promise<void> {
    const { pod, takeOver } = await this.standBy(place);
    this.#holder = { pod, echo: await startEcho(await pod.network(), pod.name) };
    await takeOver();
  }

  /** Moves it under a stream of one packet a millisecond, which each pod answers by its name. The old pod goes. */
  async move(place: Place, from: NetworkPlace, address: string): Promise<StreamReport> {
    const { pod, takeOver } = await this.standBy(place);
    const former = this.#holder;
    this.#holder = { pod, echo: await startEcho(await pod.network(), pod.name) };
    try {
      return await streamThrough(from, address, takeOver, pod.name);
    } finally {
      await former?.echo.stop();
      await former?.pod.remove();
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#holder?.echo.stop();
  }

  async #apply({ cluster, name: namespace, flag }: Workspace, spec: object): Promise<void> {
    await cluster.apply({
      apiVersion: API_VERSION,
      kind: "AeroClaim",
      metadata: { name: this.name, namespace },
      spec,
    });
    await waitFor(`AeroClaim ${this.name} in ${cluster.name}`, async () => {
      const claim = await cluster.get<AeroClaim>("aeroclaim", this.name, flag);
      return isReady(claim) || Promise.reject(new Error(readyCondition(claim)?.message));
    });
  }
}
