import { Counter } from "prom-client";
import { formatPrefix } from "../../link/wire/ip/address.ts";
import { attemptAll } from "../../process/attempts.ts";
import { Controller } from "../../process/controller.ts";
import { registerGauge } from "../../process/gauge.ts";
import type { AgentContext } from "../agent/context.ts";
import type { SubnetRoute } from "../agent/host/routing/plan.ts";
import type { PodAllocation } from "../agent/state/allocation.ts";
import { vethName } from "../protocol/names.ts";
import { servedPrefix } from "./request.ts";
import { ServedPod } from "./served-pod.ts";
import { SubnetStore } from "./store.ts";

/** The routers' clock, for their advertisements and the end of their leases. */
const TICK_MS = 1_000;

/** Subnets keeps a router running for each pod that asks to have its prefix served to its guests. */
export class Subnets {
  readonly #context: AgentContext;
  readonly #onChange: () => void;
  readonly #files: SubnetStore;
  readonly #drops: Counter<"reason">;
  /** By holder id. */
  readonly #served = new Map<string, ServedPod>();
  readonly #ticks: Controller;

  /** `onChange` says that a running router's routes may have changed. */
  constructor(context: AgentContext, onChange: () => void) {
    const { stateDir, registry, log } = context;

    this.#context = context;
    this.#onChange = onChange;
    this.#ticks = new Controller(context, { name: "subnets", reconcile: (holderId) => this.#tick(holderId) });
    this.#files = new SubnetStore(
      stateDir,
      [...this.#asking().map(({ holder }) => holder.id), ...context.store.damaged.keys()],
      log,
    );
    this.#drops = new Counter({
      name: "aerolink_agent_subnet_drops_total",
      help: "Router discovery and DHCPv6 messages dropped on pods' interfaces.",
      labelNames: ["reason"],
      registers: [registry],
    });
    registerGauge(
      registry,
      "aerolink_agent_subnet_delegations",
      "Prefixes delegated out of the prefixes of this node's pods.",
      () => this.#served.values().reduce((sum, { router }) => sum + router.state().bindings.length, 0),
    );
  }

  /** Whether some pod waits for `sync`. */
  isBehind(): boolean {
    return this.#asking().some(
      (allocation) => this.#served.get(allocation.holder.id)?.allocation !== allocation,
    );
  }

  /** Starts and stops routers to match the state store, which changes their routes. One pod's failure holds up no other. */
  sync(): void {
    const { store, memberships } = this.#context;
    for (const [id, pod] of this.#served) {
      if (store.get(id) === pod.allocation) continue;
      this.#served.delete(id);
      pod.stop();
      this.#files.remove(id);
    }
    attemptAll(
      this.#asking().map((allocation) => () => {
        if (!this.#served.has(allocation.holder.id)) this.#start(allocation);
        // The fast path knows one MAC for a pod. The stack's routes and neighbors know its guests'.
        memberships.get(allocation.link)?.client?.viaStack(allocation.holder.id, "subnet", true);
      }),
    );
  }

  /** Nothing for a pod whose prefix is not served. */
  routesOf(holderId: string): SubnetRoute[] | undefined {
    return this.#served.get(holderId)?.router.routes();
  }

  /** The routes and the files stay, for the next agent. */
  async stop(): Promise<void> {
    await this.#ticks.stop();
    for (const pod of this.#served.values()) pod.stop();
    this.#served.clear();
    await this.#files.flushed();
  }

  #asking(): PodAllocation[] {
    return this.#context.store.pods().filter(({ sandbox }) => sandbox.servePrefix && !sandbox.standby);
  }

  #start(allocation: PodAllocation): void {
    const { kernel, log } = this.#context;
    const { holder, sandbox, delegations } = allocation;
    const veth = kernel.netlink.getLink(vethName(holder.id));
    if (!veth) return;
    const pod = new ServedPod({
      allocation,
      prefix: servedPrefix(delegations),
      veth,
      restored: this.#files.load(holder.id, sandbox.addedAt),
      onDrop: (reason) => this.#drops.inc({ reason }),
      onChange: (state) => {
        const delegated = state.bindings.map(({ prefix }) => formatPrefix(prefix));
        log.debug({ pod: holder.pod, delegated }, "the pod's subnets changed");
        this.#files.save(holder.id, sandbox.addedAt, state);
        this.#onChange();
      },
    });
    this.#served.set(holder.id, pod);
    this.#ticks.wakeAfter(holder.id, TICK_MS);
  }

  #tick(holderId: string): void {
    const pod = this.#served.get(holderId);
    if (!pod) return;
    this.#ticks.wakeAfter(holderId, TICK_MS);
    pod.tick();
  }
}
