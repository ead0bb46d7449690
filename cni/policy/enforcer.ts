import { EventEmitter, once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import type { AgentQuestions, PolicyVerdict } from "../../kube/agent-questions.ts";
import { matchesSelector } from "../../kube/resources/selectors.ts";
import { forgetFlows } from "../../link/datapath/netlink/netfilter/conntrack.ts";
import type { ClientRuntime } from "../../link/runtime/client/client.ts";
import { contains, parseAddress } from "../../link/wire/ip/address.ts";
import type { IpPacket } from "../../link/wire/ip/ip.ts";
import { Controller, type ControllerOptions } from "../../process/controller.ts";
import { messageOf } from "../../process/errors.ts";
import type { AgentContext } from "../agent/context.ts";
import type { PodAllocation } from "../agent/state/allocation.ts";
import { prefixesOf } from "../agent/state/allocation.ts";
import { unavailable } from "../protocol/methods.ts";
import { vethName } from "../protocol/names.ts";
import { compile } from "./compiler/compile.ts";
import { allowancesBetween, allows } from "./compiler/verdict.ts";
import { registerPolicyMetrics } from "./metrics.ts";
import type { Direction, Isolation, LocalInterface } from "./model.ts";
import { NO_POLICIES, type PolicySource, type PolicyView } from "./source/source.ts";
import { Denials } from "./table/denials.ts";
import type { FastPath } from "./table/generation.ts";
import { layOut } from "./table/layout.ts";
import type { Layout } from "./table/script.ts";
import { PolicyTable } from "./table/table.ts";

export interface EnforcerOptions extends AgentContext {
  readonly fastPath: FastPath;
  /** How often the kernel is compared with the plan, and the plan with the pods that are left. */
  readonly intervalMs: number;
  readonly idle?: ControllerOptions["idle"];
}

interface Plan {
  /** The enforcer's revision when the plan was made. */
  readonly revision: number;
  /** False if the source was still reading the peers of some change, which the plan therefore lacks. */
  readonly complete: boolean;
  readonly policies: number;
  readonly allocations: readonly PodAllocation[];
  readonly isolations: readonly Isolation[];
  /** By the name of each isolated veth. */
  readonly veths: ReadonlyMap<string, readonly Isolation[]>;
  readonly layout: Layout;
}

const ADMISSION_TIMEOUT_MS = 20_000;
const MAX_FAILURE_CHARS = 400;
const NOT_SYNCED = "the agent has not yet read the NetworkPolicies from the API server";

/**
 * The Enforcer applies the cluster's NetworkPolicies to this node's pods. It reads them from a `PolicySource`,
 * compiles them, and writes an nftables table. It then diverts each selected pod: the eBPF programs carry none of
 * that pod's flows until the table has admitted it.
 */
export class Enforcer {
  readonly #options: EnforcerOptions;
  readonly #source: PolicySource;
  readonly #table: PolicyTable;
  readonly denials = new Denials(() => this.#table.rules > 0);
  readonly #controller: Controller;
  readonly #passes = new EventEmitter<{ ended: [] }>().setMaxListeners(0);
  /** Interfaces whose ADD is under way. */
  readonly #arriving = new Set<PodAllocation>();
  readonly #diverted = new WeakMap<
    PodAllocation,
    { client: ClientRuntime; directions: readonly Direction[] }
  >();
  /** Counts the changes that the source has reported. */
  #revision = 0;
  #planned: Plan | undefined;
  #applied: Plan | undefined;
  #restUntil = 0;

  constructor(options: EnforcerOptions) {
    this.#options = options;
    this.#table = new PolicyTable(options.fastPath);
    this.#source = options.policies ?? NO_POLICIES;
    this.#controller = new Controller(options, {
      name: "policy",
      intervalMs: options.intervalMs,
      idle: options.idle,
      // Each attempt at rules that the kernel refuses replaces the whole table twice.
      retriesEarly: false,
      reconcile: () => this.#enforce().finally(() => this.#passes.emit("ended")),
    });
    this.#source.onChange(() => {
      this.#revision++;
      this.wake();
    });
    registerPolicyMetrics(options.registry, this.#table, () => ({
      current:
        this.#applied?.revision === this.#revision && this.#applied.complete && !this.#controller.failure,
      policies: this.#applied?.policies ?? 0,
      isolations: this.#applied?.isolations ?? [],
    }));
  }

  whyNotReady(): string | undefined {
    return this.#controller.failure ?? (this.#applied ? undefined : NOT_SYNCED);
  }

  /** The node's pods or Clients have changed. */
  wake(): void {
    this.#controller.wake();
  }

  /** Somebody has changed some nftables table. If the last pass failed, that may have been the pass itself. */
  checkTable(): void {
    if (this.#controller.failure === undefined) this.wake();
  }

  /** The table stays, and with it the policies as they last were. */
  stop(): Promise<void> {
    return this.#controller.stop();
  }

  /**
   * Resolves once the interface may come up: no policy selects its pod, or its rules are in the kernel.
   * Dispose of the result when the allocation is in the state store, or never will be.
   */
  async admit(allocation: PodAllocation, signal: AbortSignal): Promise<Disposable> {
    using admission = new DisposableStack();
    this.#arriving.add(allocation);
    admission.defer(() => {
      this.#arriving.delete(allocation);
      this.wake();
    });
    this.#followPods();
    let patience: AbortSignal | undefined;
    for (let obstacle = this.#obstacleTo(allocation); obstacle; obstacle = this.#obstacleTo(allocation)) {
      if (!patience) this.wake();
      patience ??= AbortSignal.any([signal, AbortSignal.timeout(ADMISSION_TIMEOUT_MS)]);
      if (patience.aborted) throw unavailable(obstacle);
      await once(this.#passes, "ended", { signal: patience }).catch(() => {});
    }
    // Conntrack may remember flows that these addresses' last holder began, and their replies would pass.
    // A claim's flows are the workload's own, and are meant to go on.
    if (isolates(this.#applied, allocation) && !allocation.holder.claim)
      await forgetFlows(prefixesOf(allocation));
    return admission.move();
  }

  /** Has the eBPF programs wait for the rules' verdict on an isolated interface. The Client must have it attached. */
  divert(allocation: PodAllocation): void {
    this.#divert(allocation, isolatedIn(this.#applied, allocation));
  }

  /** The verdict on a packet that bypasses the rules in the kernel. None passes before the first sync. */
  admits(holderId: string, direction: Direction, packet: IpPacket): boolean {
    const isolation = this.#isolationOf(holderId, direction);
    return isolation ? allows(isolation, packet) : this.#applied !== undefined;
  }

  /** What the rules in the kernel let a pod of this node send to an address, or receive from one. */
  explain({ direction, ...ends }: AgentQuestions["policy"]["question"]): PolicyVerdict {
    const plan = this.#applied;
    if (!plan) throw new Error(NOT_SYNCED);
    const flow = { source: parseAddress(ends.source), destination: parseAddress(ends.destination) };
    const own = direction === "ingress" ? flow.destination : flow.source;
    const allocation = plan.allocations.findLast((it) =>
      it.delegations.some(({ prefix }) => contains(prefix, own)),
    );
    const isolation = allocation && this.#isolationOf(allocation.holder.id, direction);
    if (!isolation) return { policies: [], allowed: [{}] };
    const allowed = allowancesBetween(isolation, flow).map(({ protocol, ports }) => ({
      protocol,
      ports: ports?.map(([first, last]) => [Number(first), Number(last)] as const),
    }));
    return { policies: isolation.policies.flat().sort(), allowed: [...allowed], fault: isolation.fault };
  }

  #isolationOf(holderId: string, direction: Direction): Isolation | undefined {
    const veth = vethName(holderId);
    return this.#applied?.isolations.find((it) => it.veth === veth && it.direction === direction);
  }

  #obstacleTo(allocation: PodAllocation): string | undefined {
    const { pod } = allocation.holder;
    const policies = this.#source.policiesIn(pod.namespace);
    if (!policies) return NOT_SYNCED;
    if (policies.length === 0) return undefined;
    const facts = this.#source.factsOf(pod);
    if (!facts) return "the pod's namespace has NetworkPolicies, and the agent has not yet read its labels";
    if (!policies.some(({ spec }) => matchesSelector(facts.labels, spec.podSelector))) return undefined;
    const plan = this.#applied;
    const ready = plan?.complete && plan.allocations.includes(allocation) && isolates(plan, allocation);
    return ready ? undefined : "the pod's NetworkPolicies are not yet in the kernel";
  }

  async #enforce(): Promise<void> {
    const restMs = this.#restUntil - performance.now();
    if (restMs > 0) await sleep(restMs);
    // After a restart there is no plan until a full sync, so the last agent's table stands.
    this.#planned = this.#plan() ?? this.#planned;
    const plan = this.#planned;
    if (!plan) return;

    // An interface is diverted only while it has rules: the flag goes off first, and on last.
    for (const allocation of this.#options.store.pods())
      if (!isolates(plan, allocation)) this.#divert(allocation, []);
    try {
      await this.#table.write(plan.layout);
    } catch (cause) {
      // The cause quotes rules, which may be another namespace's, so it stays out of the pod's Event.
      const fault = "the node could not load its rules; its agent's log says why";
      const isolations = plan.isolations.map((it) => ({ ...it, grants: [], fault }));
      await this.#table.write(layOut(isolations));
      this.#noteApplied({ ...plan, isolations });
      throw new Error(`cannot load the policy rules: ${messageOf(cause).slice(0, MAX_FAILURE_CHARS)}`, {
        cause,
      });
    }
    this.#noteApplied(plan);
  }

  /** Nothing if the last plan still holds, or the cluster is not yet known. */
  #plan(): Plan | undefined {
    this.#followPods();
    // An arriving pod is planned only with its labels, so that it does not start under narrower rules.
    const arriving = this.#arriving.values().filter(({ holder }) => this.#source.factsOf(holder.pod));
    const allocations = [...new Set([...this.#options.store.pods(), ...arriving])].sort(
      (a, b) => a.sandbox.addedAt - b.sandbox.addedAt,
    );
    const last = this.#planned;
    const samePods =
      allocations.length === last?.allocations.length &&
      allocations.every((it, i) => it === last.allocations[i]);
    if (samePods && last.complete && last.revision === this.#revision) return undefined;
    const view = this.#source.view();
    // Only a complete view is sure to cover the pods that the agent found when it started.
    if (!view || (!last && !view.complete) || !this.#options.knowsEveryPod()) return undefined;

    const began = performance.now();
    const isolations = compile({
      ...view,
      local: allocations.map((allocation) => describe(allocation, view)),
    });
    const layout = layOut(isolations);
    // However busy the cluster, compiling leaves half of the time to the link's probes and slow path.
    this.#restUntil = 2 * performance.now() - began;
    const veths = Map.groupBy(isolations, ({ veth }) => veth);
    const { complete, policies } = view;
    return {
      revision: this.#revision,
      complete,
      policies: policies.length,
      allocations,
      isolations,
      veths,
      layout,
    };
  }

  #followPods(): void {
    this.#source.follow([...this.#options.store.pods(), ...this.#arriving].map(({ holder }) => holder.pod));
  }

  #noteApplied(plan: Plan): void {
    const news = plan !== this.#applied;
    this.#applied = plan;
    for (const allocation of this.#options.store.pods()) this.divert(allocation);
    for (const { pod, direction, fault } of news ? plan.isolations : []) {
      if (fault)
        this.#options.cluster.warn(pod, "PolicyNotApplied", `All ${direction} is denied, because ${fault}`);
    }
  }

  #divert(allocation: PodAllocation, directions: readonly Direction[]): void {
    const client = this.#options.memberships.get(allocation.link)?.client;
    const last = this.#diverted.get(allocation);
    if (!client || (last?.client === client && isDeepStrictEqual(last.directions, directions))) return;
    client.isolate(allocation.holder.id, {
      isolatesIngress: directions.includes("ingress"),
      isolatesEgress: directions.includes("egress"),
    });
    client.viaStack(allocation.holder.id, "policy", directions.length > 0);
    this.#diverted.set(allocation, { client, directions });
  }
}

function describe({ holder, delegations }: PodAllocation, view: PolicyView): LocalInterface {
  const prefixes = delegations.map(({ prefix }) => prefix);
  return { veth: vethName(holder.id), pod: holder.pod, facts: view.factsOf(holder.pod), prefixes };
}

function isolates(plan: Plan | undefined, { holder }: PodAllocation): boolean {
  return plan?.veths.has(vethName(holder.id)) ?? false;
}

function isolatedIn(plan: Plan | undefined, { holder }: PodAllocation): Direction[] {
  return plan?.veths.get(vethName(holder.id))?.map(({ direction }) => direction) ?? [];
}
