/**
 * A FlowTransfer copies a workload's conntrack entries to the node that its claim is about to move to. They must be
 * there before the first packet is: a Service's backend would otherwise be chosen anew, and a policy would judge a
 * reply as a flow's first packet. So the copy comes before the move, and adds nothing to the gap in the traffic.
 */
import { setTimeout as sleep } from "node:timers/promises";
import { FLOW_MARKS } from "../../../link/datapath/maps/marks.ts";
import {
  createFlows,
  listFlows,
  replaceFlows,
  replaceMarksIn,
} from "../../../link/datapath/netlink/netfilter/conntrack.ts";
import { type Flow, hasDestinationNat } from "../../../link/datapath/netlink/netfilter/conntrack-entry.ts";
import { anyContains } from "../../../link/wire/ip/address.ts";
import { messageOf } from "../../../process/errors.ts";
import type { AgentContext } from "../context.ts";
import { type PodAllocation, prefixesOf } from "../state/allocation.ts";
import { decodeFlows, encodeFlows, flowsToMove, untranslated } from "./claim-flows.ts";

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
  readonly #context: AgentContext;
  readonly #swapsOnLoss = new WeakMap<PodAllocation, { flows: readonly Flow[]; until: number }>();
  #isServing = false;

  constructor(context: AgentContext) {
    this.#context = context;
  }

  /** Answers other nodes' requests for as long as some pod of this node has a claim. */
  review(): void {
    const isNeeded = this.#holders().length > 0;
    if (isNeeded === this.#isServing) return;
    this.#isServing = isNeeded;
    this.#context.cluster.flowExchange.serve(isNeeded ? (podUid) => this.#list(podUid) : undefined);
  }

  /** For a pod that is about to take its claim. Call the result just before it does. Neither can fail the move. */
  async fetch(standby: PodAllocation): Promise<() => void> {
    const { pod, claim = "" } = standby.holder;
    try {
      const text = await this.#context.cluster.flowExchange.ask(pod, claim);
      const flows = decodeFlows(text ?? "", prefixesOf(standby));
      const swaps = new Set(this.#toLocalBackends(flows, standby));
      createFlows(flows.filter((flow) => !swaps.has(flow)));
      return () => this.#swap(standby, swaps);
    } catch (error) {
      this.#warn(standby, error);
      return () => {};
    }
  }

  /**
   * For a pod that has taken its claim. This node may have admitted some of its flows while they led to the former
   * pod, whose labels and policies can differ, so each is judged again.
   */
  async rejudge(allocation: PodAllocation): Promise<void> {
    const { ours, oursMask, generationShift } = FLOW_MARKS;
    await sleep(SETTLING_MS);
    await replaceMarksIn(
      prefixesOf(allocation),
      { mark: ours, mask: oursMask },
      { mark: 0, mask: -1 << generationShift },
    );
  }

  /** Call it as soon as the pod has lost its claim. */
  release(allocation: PodAllocation): void {
    const swaps = this.#swapsOnLoss.get(allocation);
    if (swaps && performance.now() < swaps.until) this.#swap(allocation, swaps.flows);
  }

  async #list(podUid: string): Promise<string> {
    const allocation = this.#holders().find(({ holder }) => holder.pod.uid === podUid);
    if (!allocation) return "";
    const prefixes = prefixesOf(allocation);
    const tracked = [];
    for await (const flow of listFlows(prefixes)) tracked.push(flow);
    const flows = flowsToMove(tracked, prefixes);
    const swaps = this.#toLocalBackends(flows, allocation).map(untranslated);
    this.#swapsOnLoss.set(allocation, { flows: swaps, until: performance.now() + MOVE_TIMEOUT_MS });
    return encodeFlows(flows);
  }

  #holders(): PodAllocation[] {
    return this.#context.store.pods().filter(({ holder, sandbox }) => holder.claim && !sandbox.standby);
  }

  #toLocalBackends(flows: readonly Flow[], workload: PodAllocation): Flow[] {
    const local = this.#context.store
      .pods()
      .filter((it) => it !== workload)
      .flatMap(prefixesOf);
    return flows.filter((flow) => hasDestinationNat(flow) && anyContains(local, flow.reply.source));
  }

  #swap(allocation: PodAllocation, flows: Iterable<Flow>): void {
    try {
      replaceFlows(flows);
    } catch (error) {
      this.#warn(allocation, error);
    }
  }

  #warn({ link, holder }: PodAllocation, error: unknown): void {
    const message = `Connections through Services may not survive the move of AeroClaim ${holder.claim}: ${messageOf(error)}`;
    this.#context.log.warn({ link, pod: holder.pod }, message);
    this.#context.cluster.warn(holder.pod, "ConnectionsNotMoved", message);
  }
}
