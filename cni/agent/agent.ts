import { dirname } from "node:path";
import { conntrackUsage } from "../../link/datapath/netlink/netfilter/conntrack.ts";
import { servedPrefixes } from "../../link/protocol/forwarding/service-routes.ts";
import { settleAll } from "../../process/attempts.ts";
import { BACKSTOP_MS, Controller, type ControllerOptions } from "../../process/controller.ts";
import { messageOf } from "../../process/errors.ts";
import { NftablesWatch } from "../nft/watch.ts";
import { Enforcer } from "../policy/enforcer.ts";
import type { FastPath } from "../policy/table/generation.ts";
import { unavailable } from "../protocol/methods.ts";
import { Subnets } from "../subnet/subnets.ts";
import { prefixesAnnotation } from "./cluster/annotations.ts";
import { ConntrackShares, SHARES_INTERVAL_MS } from "./conntrack/shares.ts";
import type { AgentContext } from "./context.ts";
import { Health } from "./health/health.ts";
import { linkFault } from "./health/readiness.ts";
import { RuntimeCheck } from "./health/runtime-check.ts";
import { type HostOptions, HostReconciler } from "./host/reconciler.ts";
import { Kernel } from "./host/routing/kernel.ts";
import { NETWORK_NAME } from "./install/conflist.ts";
import { type CniRole, Installer, type InstallPaths, PRIMARY } from "./install/installer.ts";
import type { StartRuntime } from "./links/memberships.ts";
import { Memberships, NOT_SYNCED } from "./links/memberships.ts";
import { NodeAddresses } from "./links/node-addresses.ts";
import { type Metrics, registerMetrics } from "./metrics.ts";
import { Attachments } from "./pods/attachments.ts";
import { Recovery } from "./pods/recovery.ts";
import { Reserve } from "./pods/reserve.ts";
import { Shaping } from "./pods/shaping.ts";
import { FolderWatch } from "./process/folder-watch.ts";
import { throttledWake } from "./process/throttle.ts";
import { cniCalls } from "./server/calls.ts";
import { CniServer } from "./server/server.ts";
import { StateStore } from "./state/state-store.ts";

export interface AgentOptions
  extends Pick<AgentContext, "node" | "stateDir" | "policies" | "cluster" | "registry" | "log">,
    Pick<HostOptions, "readProxyConfig" | "localServices" | "systemBus"> {
  readonly startRuntime: StartRuntime;
  readonly socket: string;

  readonly install: InstallPaths;
  readonly role?: CniRole;

  readonly fastPath: FastPath;

  /** How often the node is compared with the plan. */
  readonly repairIntervalMs?: number;
}

/** Whatever is deleted is back within five seconds. */
const REPAIR_INTERVAL_MS = 3_000;
/** For controllers whose runs cost little, and that a starting node waits for. */
const QUICK_INTERVAL_MS = 1_000;
/** After an ADD, so that the rest of the runtime's work on the sandbox comes first. */
const ANNOTATION_DELAY_MS = 50;
const RUNTIME_INTERVAL_MS = 5_000;
/** What follows from a change is over by then, and the quick controllers may slow down. */
const CALM_AFTER_MS = 10_000;

/**
 * The Agent is the program on each node that the CNI plugin calls. It runs an AERO Client for each of the node's
 * links, attaches pods to those links, and enforces NetworkPolicies.
 *
 * This class only joins the parts and runs their controllers. Packets do not depend on it: the kernel goes on
 * forwarding when it stops.
 */
export class Agent {
  readonly #options: AgentOptions;
  readonly #kernel = new Kernel();
  readonly #host: HostReconciler;
  readonly #store: StateStore;
  readonly #recovery: Recovery;
  readonly #installer: Installer;
  readonly #runtimeCheck: RuntimeCheck;
  readonly #memberships: Memberships;
  readonly #addresses: NodeAddresses;
  readonly #reserve: Reserve;
  readonly #attachments: Attachments;
  readonly #policy: Enforcer;
  readonly #subnets: Subnets;

  readonly #metrics: Metrics;
  readonly #health: Health;
  readonly #controllers: Readonly<
    Record<
      "links" | "reserve" | "install" | "files" | "runtime" | "status" | "shares" | "annotations",
      Controller
    >
  >;
  readonly #folders: FolderWatch;
  readonly #cniFiles = new FolderWatch(
    () => this.#installer.paths(),
    () => this.#stir(),
  );
  readonly #nftables: NftablesWatch;
  #calmAt = performance.now() + CALM_AFTER_MS;
  #server: CniServer | undefined;

  /** Resolves once it serves the plugin, which it does with or without the API server. */
  static async start(options: AgentOptions): Promise<Agent> {
    const agent = new Agent(options);
    try {
      // Pods whose veths are gone are detached first, so that no Client takes them for running ones.
      await agent.#host.repairRouting().catch((error: unknown) => options.log.warn(messageOf(error)));
      await agent.#serve();
    } catch (error) {
      await agent.stop();
      throw error;
    }
    const { links, install, files, annotations } = agent.#controllers;
    const { tables, proxy } = agent.#host.controllers;
    const byTopic = { links, pods: annotations, topology: tables };
    options.cluster.onChange(() => agent.#stir());
    options.cluster.onChange((topic) => byTopic[topic].wake());
    options.cluster.onChange((topic) => topic === "pods" && agent.#attachments.handovers.review());
    options.localServices?.onChange(() => tables.wake());
    for (const controller of [proxy, links, install, files]) controller.wake();
    return agent;
  }

  private constructor(options: AgentOptions) {
    const { cluster, startRuntime, stateDir, log, repairIntervalMs = REPAIR_INTERVAL_MS } = options;
    const kernel = this.#kernel;
    const store = new StateStore(stateDir, log);
    const onChange = (): void => {
      this.#stir();
      this.#host.wake();
      this.#policy.wake();
    };
    const onLost = (holderId: string, message: string): void => {
      this.#attachments
        .lose(holderId, message)
        .then(onChange, (error: unknown) => log.error(messageOf(error)));
    };
    const memberships = new Memberships({
      store,
      netlink: kernel.netlink,
      startRuntime,
      onChange,
      onLost,
      admits: (holderId, direction, packet) => this.#policy.admits(holderId, direction, packet),
      log,
    });
    const role = options.role ?? PRIMARY;
    const context: AgentContext = {
      ...options,
      primary: role.primary,
      kernel,
      store,
      memberships,
      knowsEveryPod: () => this.#recovery.isDone,
      chain: () => this.#installer.chain(),
      onChange,
      isCalm: () => this.#recovery.isDone && performance.now() >= this.#calmAt,
    };
    this.#options = options;
    this.#store = store;
    this.#recovery = new Recovery(context);
    this.#memberships = memberships;
    this.#installer = new Installer(options.install, role, {
      servesPods: () => store.pods().some(({ sandbox }) => sandbox.network === NETWORK_NAME),
      warn: (message) => log.warn(message),
    });
    this.#runtimeCheck = new RuntimeCheck(() => cluster.sandboxFailures());
    this.#addresses = new NodeAddresses(context);
    const quickMs = Math.min(QUICK_INTERVAL_MS, repairIntervalMs);
    const idle = (intervalMs: number, when = (): boolean => true): ControllerOptions["idle"] => ({
      when: () => context.isCalm() && when(),
      intervalMs,
    });
    this.#policy = new Enforcer({
      ...context,
      fastPath: options.fastPath,
      intervalMs: quickMs,
      idle: idle(repairIntervalMs),
    });
    const shaping = new Shaping(context);
    this.#reserve = new Reserve(context);
    this.#attachments = new Attachments({
      ...context,
      policy: this.#policy,
      reserve: this.#reserve,
      shaping,
    });
    this.#subnets = new Subnets(context, () => this.#host.controllers.routing.wake());
    this.#host = new HostReconciler({
      ...options,
      ...context,
      attachments: this.#attachments,
      shaping,
      subnets: this.#subnets,
      onRepairs: (kind, count) => this.#metrics.repairs.inc({ kind }, count),
      intervalMs: repairIntervalMs,
    });
    const shares = new ConntrackShares({
      ...context,
      usage: conntrackUsage,
      ranges: () => memberships.all().flatMap(({ spec }) => servedPrefixes(spec.config.settings)),
    });
    this.#metrics = registerMetrics(context, () => this.#health.readiness());

    const every = (
      intervalMs: number,
      name: string,
      reconcile: () => unknown,
      more?: Partial<ControllerOptions>,
    ): Controller => new Controller(options, { name, intervalMs, reconcile, ...more });
    const checkRuntime = (): Promise<void> => this.#runtimeCheck.check(this.#installer.isConfigured());
    this.#controllers = {
      // The API's watches wake it. The interval is its clock for the node's own leases and for released ones.
      links: every(quickMs, "links", () => this.#syncLinks(), {
        idle: idle(
          BACKSTOP_MS,
          () => this.#recovery.isDone && this.#addresses.isSettled && store.leftovers().length === 0,
        ),
      }),
      // By its interval alone, so that a refill does not take the processor from the pod that is starting.
      reserve: every(quickMs, "reserve", () => memberships.synced && this.#reserve.sync(), {
        idle: idle(repairIntervalMs),
      }),
      // Other installers write the same files in several steps, with no lock. A wake by inotify or an early retry
      // would show us just those unfinished files, which we would take for damage.
      install: every(quickMs, "install", () => this.#install(), {
        retriesEarly: false,
        idle: idle(BACKSTOP_MS, () => this.#cniFiles.isQuiet && this.#installer.hasFinished),
      }),
      // inotify wakes it. The interval also finds a disk that has filled up.
      files: every(repairIntervalMs, "files", () => this.#repairFiles()),
      // It lists Events, and only until the first ADD.
      runtime: every(RUNTIME_INTERVAL_MS, "runtime", checkRuntime, { retriesEarly: false }),
      // A Client announces no change of its status. The interval also limits a node to one write a second.
      status: every(quickMs, "status", () => this.#health.publish(), {
        retriesEarly: false,
        idle: idle(repairIntervalMs),
      }),
      // The kernel does not announce how full conntrack is.
      shares: every(SHARES_INTERVAL_MS, "shares", () => shares.enforce(), {
        retriesEarly: false,
        idle: { when: () => shares.isIdle(), intervalMs: BACKSTOP_MS },
      }),
      // An ADD and the watch of pods wake it. The interval, which only compares memory, covers a DEL.
      annotations: every(repairIntervalMs, "annotations", () => this.#publishPrefixes()),
    };
    this.#folders = new FolderWatch(
      () => [dirname(options.socket), store.folder],
      throttledWake(this.#controllers.files),
    );
    this.#nftables = new NftablesWatch(options, () => this.#checkTables());
    this.#health = new Health({
      ...context,
      addresses: this.#addresses,
      installer: this.#installer,
      runtimeCheck: this.#runtimeCheck,
      host: this.#host,
      policy: this.#policy,
      shares,
      controllers: this.#controllers,
    });
  }

  /** What those who inspect the node can learn of its policies. */
  get policy(): Pick<Enforcer, "explain" | "denials"> {
    return this.#policy;
  }

  whyNotReady(): string | undefined {
    return this.#health.whyNotReady();
  }

  /** Leaves the kernel forwarding, and the CNI files in place. */
  async stop(): Promise<void> {
    // First, or it would put the socket back.
    await this.#controllers.files.stop();
    this.#folders.close();
    this.#server?.close();
    await Promise.all(
      [this.#nftables, this.#host, ...Object.values(this.#controllers)].map((part) => part.stop()),
    );
    this.#reserve.stop();
    this.#cniFiles.close();
    await this.#policy.stop();
    await this.#subnets.stop();
    await this.#memberships.stop();
    await this.#attachments.settled();
    await this.#store.flushed();
    this.#kernel[Symbol.dispose]();
  }

  async #serve(): Promise<void> {
    const calls = cniCalls({
      attachments: this.#attachments,
      requireLink: (link) => this.#requireLink(link),
      onAdd: () => this.#runtimeCheck.noteCall(),
      onAdded: () => {
        this.#controllers.annotations.wakeAfter("", ANNOTATION_DELAY_MS);
        if (this.#subnets.isBehind()) this.#host.controllers.routing.wake();
      },
      metrics: this.#metrics,
      log: this.#options.log,
    });
    this.#server = await CniServer.listen(this.#options.socket, calls);
  }

  async #repairFiles(): Promise<void> {
    if (this.#server && !this.#server.keepPrivate()) {
      this.#server.retire();
      await this.#serve();
    }
    await this.#store.repair();
    this.#folders.renew();
  }

  #stir(): void {
    this.#calmAt = performance.now() + CALM_AFTER_MS;
  }

  #checkTables(): void {
    this.#policy.checkTable();
    if (this.#host.tablesLookDamaged()) this.#host.controllers.tables.wake();
  }

  /** Unlike `whyNotReady`, this ignores the Servers: their outage must not turn every node NotReady. */
  #requireLink(link: string): void {
    if (link) this.#memberships.running(link);
    else if (!this.#memberships.all().some(({ client }) => client)) {
      throw unavailable(this.#memberships.synced ? "this node is on no link" : NOT_SYNCED);
    }
  }

  async #syncLinks(): Promise<void> {
    const specs = this.#options.cluster.links();
    if (!specs) return;
    await this.#recovery.run();
    try {
      await this.#memberships.sync(specs);
    } finally {
      this.#addresses.sync(this.#host.hasIpv6);
      this.#memberships.forgetReleased(performance.now());
    }
  }

  #install(): Promise<void> {
    this.#cniFiles.renew();
    return this.#installer.install(() =>
      this.#memberships.all().some((it) => !linkFault(it, this.#host.hasIpv6)),
    );
  }

  async #publishPrefixes(): Promise<void> {
    const byPod = Map.groupBy(this.#store.pods(), ({ holder }) => holder.pod.uid);
    await settleAll(
      byPod.values().map(async (allocations) => {
        const [first] = allocations;
        if (first)
          await this.#options.cluster.publishPrefixes(first.holder.pod, prefixesAnnotation(allocations));
      }),
    );
  }
}
