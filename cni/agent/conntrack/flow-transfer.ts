/**
 * Copies a workload's conntrack entries to the node that its claim is about to move to. They must be there before
 * the first packet is: a Service's backend would otherwise be chosen anew, and a policy would judge a reply as a
 * flow's first packet. So the copy comes before the move, and adds nothing to the gap in the traffic.
 */
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../../kube/client/errors.ts";
import { FLOW_MARKS } from "../../../link/datapath/maps/marks.ts";
import {
  createFlows,
  listFlows,
  replaceFlows,
  replaceMarksIn,
} from "../../../link/datapath/netlink/conntrack.ts";
import { type Flow, hasDestinationNat } from "../../../link/datapath/netlink/conntrack-entry.ts";
import { contains, type Prefix } from "../../../link/wire/ip/address.ts";
import type { Logger } from "../../../process/log.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { PodHolding } from "../state/allocation.ts";
import type { StateStore } from "../state/state-store.ts";
import { decodeFlows, encodeFlows, flowsToMove, untranslated } from "./claim-flows.ts";

export interface TransferOptions {
  readonly ledger: Pick<StateStore, "pods">;
  readonly cluster: Pick<Cluster, "flowExchange" | "warn">;
  readonly log: Logger;
}

/** A claim that is lost later than this after a request did not go to the node that asked. */
const MOVE_TIMEOUT_MS = 60_000;
/** Reading conntrack waits this long after a move, while the agent has the new paths to set up. */
const SETTLING_MS = 500;

/**
 * A flow to a Service whose backend is on the old or the new node needs more. That node has an entry for it both
 * before and after the move, translated in one case and not in the other, and conntrack cannot hold the two at once.
 * These entries are swapped at the moment of the move.
 */
export class FlowTransfer {
  readonly #options: TransferOptions;
  readonly #swapsOnLoss = new WeakMap<PodHolding, { flows: readonly Flow[]; until: number }>();
  #isServing = false;

  constructor(options: TransferOptions) {
    this.#options = options;
  }

  /** Answers other nodes' requests for as long as some pod of this node has a claim. */
  review(): void {
    const isNeeded = this.#holders().length > 0;
    if (isNeeded === this.#isServing) return;
    this.#isServing = isNeeded;
    this.#options.cluster.flowExchange.serve(isNeeded ? (podUid) => this.#list(podUid) : undefined);
  }

  /** For a pod that is about to take its claim. Call the result just before it does. Neither can fail the move. */
  async fetch(standing: PodHolding): Promise<() => void> {
    const { pod, claim = "" } = standing.holder;
    try {
      const text = await this.#options.cluster.flowExchange.ask(pod, claim);
      const flows = decodeFlows(text ?? "", prefixesOf(standing));
      const swaps = new Set(this.#toLocalBackends(flows, standing));
      createFlows(flows.filter((flow) => !swaps.has(flow)));
      return () => this.#swap(standing, swaps);
    } catch (error) {
      this.#warn(standing, error);
      return () => {};
    }
  }

  /**
   * For a pod that has taken its claim. This node may have admitted some of its flows while they led to the former
   * pod, whose labels and policies can differ, so each is judged again.
   */
  async rejudge(holding: PodHolding): Promise<void> {
    const { ours, oursMask, generationShift } = FLOW_MARKS;
    await sleep(SETTLING_MS);
    await replaceMarksIn(
      prefixesOf(holding),
      { mark: ours, mask: oursMask },
      { mark: 0, mask: -1 << generationShift },
    );
  }

  /** Call it as soon as the pod has lost its claim. */
  release(holding: PodHolding): void {
    const swaps = this.#swapsOnLoss.get(holding);
    if (swaps && performance.now() < swaps.until) this.#swap(holding, swaps.flows);
  }

  async #list(podUid: string): Promise<string> {
    const holding = this.#holders().find(({ holder }) => holder.pod.uid === podUid);
    if (!holding) return "";
    const prefixes = prefixesOf(holding);
    const tracked = [];
    for await (const flow of listFlows(prefixes)) tracked.push(flow);
    const flows = flowsToMove(tracked, prefixes);
    const swaps = this.#toLocalBackends(flows, holding).map(untranslated);
    this.#swapsOnLoss.set(holding, { flows: swaps, until: performance.now() + MOVE_TIMEOUT_MS });
    return encodeFlows(flows);
  }

  #holders(): PodHolding[] {
    return this.#options.ledger.pods().filter(({ holder, sandbox }) => holder.claim && !sandbox.standby);
  }

  #toLocalBackends(flows: readonly Flow[], workload: PodHolding): Flow[] {
    const local = this.#options.ledger
      .pods()
      .filter((it) => it !== workload)
      .flatMap(prefixesOf);
    return flows.filter(
      (flow) => hasDestinationNat(flow) && local.some((it) => contains(it, flow.reply.source)),
    );
  }

  #swap(holding: PodHolding, flows: Iterable<Flow>): void {
    try {
      replaceFlows(flows);
    } catch (error) {
      this.#warn(holding, error);
    }
  }

  #warn({ link, holder }: PodHolding, error: unknown): void {
    const message = `Connections through Services may not survive the move of AeroClaim ${holder.claim}: ${messageOf(error)}`;
    this.#options.log.warn({ link, pod: holder.pod }, message);
    this.#options.cluster.warn(holder.pod, "ConnectionsNotMoved", message);
  }
}

function prefixesOf({ delegations }: PodHolding): Prefix[] {
  return delegations.map(({ prefix }) => prefix);
}
