/** The node's agent: joins its parts, and keeps each of them running. */
import type { Server } from "@grpc/grpc-js";
import type { Registry } from "prom-client";
import { DEFAULT_LINK } from "../../api/names.ts";
import { messageOf } from "../../kube/client/errors.ts";
import { KERNEL_FORWARDING } from "../../kube/resources/conditions.ts";
import { conntrackUsage } from "../../link/datapath/netlink/conntrack.ts";
import { servedPrefixes } from "../../link/protocol/forwarding/service-routes.ts";
import { settleAll } from "../../process/attempts.ts";
import type { Logger } from "../../process/log.ts";
import { keepPrivate } from "../../process/private-socket.ts";
import { Routine } from "../../process/routine.ts";
import { Enforcer } from "../policy/enforcer.ts";
import type { PolicySource } from "../policy/source/source.ts";
import type { FastPath } from "../policy/table/generation.ts";
import { DeleteNotes } from "../protocol/delete-notes.ts";
import { CallError, STATUS } from "../protocol/methods.ts";
import { Subnets } from "../subnet/subnets.ts";
import { prefixesAnnotation } from "./cluster/annotations.ts";
import type { Cluster } from "./cluster/cluster.ts";
import { judgeProxy, PROXY_CONDITION } from "./cluster/kube-proxy.ts";
import { CONNTRACK_CONDITION, ConntrackShares, SHARES_INTERVAL_MS } from "./conntrack/shares.ts";
import { forwardingVerdict, IPV6_CONDITION, IPV6_VERDICTS } from "./health/node-conditions.ts";
import { CLOCK_CONDITION, clockVerdict, linkFault, type NodeHealth, verdictOn } from "./health/readiness.ts";
import { RuntimeCheck } from "./health/runtime-check.ts";
import { type HostOptions, HostReconciler } from "./host/reconciler.ts";
import { Kernel } from "./host/routing/kernel.ts";
import { NETWORK_NAME } from "./install/conflist.ts";
import { type CniRole, Installer, type InstallPaths, PRIMARY } from "./install/installer.ts";
import type { StartRuntime } from "./links/client-runtime.ts";
import { Memberships, NOT_SYNCED } from "./links/memberships.ts";
import { NodeAddresses } from "./links/node-addresses.ts";
import { type Metrics, registerMetrics } from "./metrics.ts";
import { Attachments } from "./pods/attachments.ts";
import { Recovery } from "./pods/recovery.ts";
import { Shaping } from "./pods/shaping.ts";
import { serveCni } from "./server.ts";
import { StateStore } from "./state/state-store.ts";

export interface AgentOptions extends Pick<HostOptions, "readProxyConfig" | "localServices" | "systemBus"> {
  readonly node: string;
  readonly cluster: Cluster;
  readonly startRuntime: StartRuntime;
  readonly socket: string;
  readonly stateDir: string;
  readonly install: InstallPaths;
  readonly role?: CniRole;
  /** Unset: NetworkPolicies are not enforced. */
  readonly policies?: PolicySource;
  readonly fastPath: FastPath;
  readonly registry: Registry;
  readonly log: Logger;
  /** How often the node is compared with the plan. */
  readonly repairIntervalMs?: number;
}

/** Whatever is deleted is back within five seconds. */
const REPAIR_INTERVAL_MS = 3_000;
/** For routines that only compare memory, and that a starting node waits for. */
const QUICK_INTERVAL_MS = 1_000;
const RUNTIME_INTERVAL_MS = 5_000;
/** The routine that acts on each kind of news from the API. */
const FOLLOWERS = { links: "links", pods: "annotations", topology: "firewall" } as const;

export class Agent {
  readonly #role: CniRole;
  readonly #socket: string;
  readonly #log: Logger;
  readonly #cluster: Cluster;
  readonly #kernel = new Kernel();
  readonly #host: HostReconciler;
  readonly #store: StateStore;
  readonly #recovery: Recovery;
  readonly #installer: Installer;
  readonly #runtime: RuntimeCheck;
  readonly #memberships: Memberships;
  readonly #addresses: NodeAddresses;
  readonly #attachments: Attachments;
  readonly #policy: Enforcer;
  readonly #subnets: Subnets;
  readonly #shares: ConntrackShares;
  readonly #metrics: Metrics;
  readonly #routines: HostReconciler["routines"] &
    Record<"links" | "install" | "files" | "runtime" | "status" | "shares" | "annotations", Routine>;
  #server: Server | undefined;

  /** Resolves once it serves the plugin, which it does with or without the API server. */
  static async start(options: AgentOptions): Promise<Agent> {
    const agent = new Agent(options);
    try {
      // The dead go first, so that no Client takes them for running pods.
      await agent.#host.repairRouting().catch((error: unknown) => options.log.warn(messageOf(error)));
      await agent.#serve();
    } catch (error) {
      await agent.stop();
      throw error;
    }
    options.cluster.onChange((what) => agent.#routines[FOLLOWERS[what]].wake());
    options.cluster.onChange((what) => what === "pods" && agent.#attachments.handovers.review());
    options.localServices?.onChange(() => agent.#routines.firewall.wake());
    agent.#routines.proxy.wake();
    agent.#routines.links.wake();
    agent.#routines.install.wake();
    agent.#routines.files.wake();
    return agent;
  }

  private constructor(options: AgentOptions) {
    const { node, cluster, startRuntime, stateDir, log, repairIntervalMs = REPAIR_INTERVAL_MS } = options;
    const kernel = this.#kernel;
    const store = new StateStore(stateDir, log);
    const onChange = (): void => this.#wakeHost();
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
    this.#socket = options.socket;
    this.#log = log;
    this.#cluster = cluster;
    this.#store = store;
    this.#recovery = new Recovery({ store, kernel, cluster, log });
    this.#memberships = memberships;
    this.#role = options.role ?? PRIMARY;
    this.#installer = new Installer(options.install, this.#role, {
      servesPods: () => store.pods().some(({ sandbox }) => sandbox.network === NETWORK_NAME),
      warn: (message) => log.warn(message),
    });
    this.#runtime = new RuntimeCheck(() => cluster.sandboxFailures());
    this.#addresses = new NodeAddresses({ node, store, memberships, onChange, log });
    const quickMs = Math.min(QUICK_INTERVAL_MS, repairIntervalMs);
    this.#policy = new Enforcer({
      source: options.policies,
      fastPath: options.fastPath,
      store,
      knowsEveryPod: () => this.#recovery.isDone,
      memberships,
      cluster,
      intervalMs: quickMs,
      registry: options.registry,
      log,
    });
    const shaping = new Shaping({
      netlink: kernel.netlink,
      memberships,
      cluster,
      chain: () => this.#installer.chain(),
    });
    this.#attachments = new Attachments({
      policy: this.#policy,
      kernel,
      store,
      notes: new DeleteNotes(stateDir),
      onChange,
      shaping,
      memberships,
      cluster,
      log,
    });
    this.#subnets = new Subnets({
      store,
      memberships,
      netlink: kernel.netlink,
      stateDir,
      onChange: () => this.#routines.host.wake(),
      registry: options.registry,
      log,
    });
    this.#host = new HostReconciler({
      ...options,
      kernel,
      store,
      memberships,
      attachments: this.#attachments,
      shaping,
      subnets: this.#subnets,
      primary: this.#role.primary,
      enforcesPolicy: options.policies !== undefined,
      knowsEveryPod: () => this.#recovery.isDone,
      chain: () => this.#installer.chain(),
      onRepairs: (kind, count) => this.#metrics.repairs.inc({ kind }, count),
      intervalMs: repairIntervalMs,
    });
    this.#shares = new ConntrackShares({
      usage: conntrackUsage,
      ranges: () => memberships.all().flatMap(({ spec }) => servedPrefixes(spec.config.settings)),
      store,
      cluster,
      registry: options.registry,
    });
    this.#metrics = registerMetrics(options.registry, {
      store,
      firewall: this.#host.firewall,
      readiness: () => {
        const health = { ...this.#health(), remarks: [] };
        return memberships.all().map((it) => [it.spec.name, verdictOn(it, health).ok]);
      },
    });

    this.#routines = {
      links: new Routine("links", quickMs, log, () => this.#syncLinks()),
      ...this.#host.routines,
      install: new Routine("install", quickMs, log, () => this.#install()),
      files: new Routine("files", repairIntervalMs, log, () => this.#repairFiles()),
      runtime: new Routine("runtime", RUNTIME_INTERVAL_MS, log, () =>
        this.#runtime.check(this.#installer.isConfigured()),
      ),
      status: new Routine("status", quickMs, log, () => this.#publishStatus()),
      shares: new Routine("shares", SHARES_INTERVAL_MS, log, () => this.#shares.enforce()),
      annotations: new Routine("annotations", repairIntervalMs, log, () => this.#publishPrefixes()),
    };
  }

  /** What those who inspect the node can learn of its policies. */
  get policy(): Pick<Enforcer, "explain" | "denials"> {
    return this.#policy;
  }

  /** For the pod's probe, which gates a rolling upgrade. Another CNI's configuration is no reason to halt one. */
  whyNotReady(): string | undefined {
    if (!this.#memberships.synced) return NOT_SYNCED;
    const faults = this.#memberships
      .all()
      .map((it) => ({ link: it.spec.name, fault: linkFault(it, this.#hasIpv6) }));
    // One broken link among several must not hold up the others' upgrade, unless pods start on it by default.
    const usual = faults.find(({ link }) => this.#role.primary && link === DEFAULT_LINK);
    const broken = faults.every(({ fault }) => fault) ? faults[0] : usual;
    if (broken?.fault) return `link ${broken.link}: ${broken.fault.message}`;
    const installer = this.#installer;
    const needsConfig = faults.length > 0 && !installer.displacedConfig();
    const installed = needsConfig ? installer.isConfigured() : installer.pluginHasRun;
    const installing = installed ? undefined : "installing the CNI files";
    const routing = this.#host.failsClosed ? undefined : "setting up the node's rules and routes";
    return this.#installFailure() ?? this.#hostFailure() ?? installing ?? routing;
  }

  /** Leaves the kernel forwarding, and the CNI files in place. */
  async stop(): Promise<void> {
    // First, or it would put the socket back.
    await this.#routines.files.stop();
    this.#server?.forceShutdown();
    await Promise.all(Object.values(this.#routines).map((routine) => routine.stop()));
    await this.#policy.stop();
    await this.#subnets.stop();
    await this.#memberships.stop();
    await this.#attachments.settled();
    await this.#store.flushed();
    this.#kernel[Symbol.dispose]();
  }

  async #serve(): Promise<void> {
    this.#server = await serveCni({
      socket: this.#socket,
      attachments: this.#attachments,
      requireLink: (link) => this.#requireLink(link),
      onAdd: () => this.#runtime.noteCall(),
      onAdded: () => {
        this.#routines.annotations.wake();
        if (this.#subnets.isBehind()) this.#routines.host.wake();
      },
      metrics: this.#metrics,
      log: this.#log,
    });
  }

  async #repairFiles(): Promise<void> {
    if (this.#server && !keepPrivate(this.#socket)) {
      // This closes the listener at once, and lets the calls in progress finish.
      this.#server.tryShutdown(() => {});
      await this.#serve();
    }
    await this.#store.repair();
  }

  get #hasIpv6(): boolean {
    return this.#host.ipv6 === "on";
  }

  #wakeHost(): void {
    this.#host.wake();
    this.#policy.wake();
  }

  /** Unlike `whyNotReady`, this ignores the Servers: their outage must not turn every node NotReady. */
  #requireLink(link: string): void {
    if (link) this.#memberships.running(link);
    else if (!this.#memberships.all().some(({ client }) => client)) {
      throw new CallError(
        STATUS.unavailable,
        this.#memberships.synced ? "this node is on no link" : NOT_SYNCED,
      );
    }
  }

  async #syncLinks(): Promise<void> {
    const specs = this.#cluster.links();
    if (!specs) return;
    await this.#recovery.run();
    try {
      await this.#memberships.sync(specs);
    } finally {
      this.#addresses.sync(this.#hasIpv6);
      this.#memberships.forgetReleased(performance.now());
    }
  }

  #install(): Promise<void> {
    return this.#installer.install(() => this.#memberships.all().some((it) => !linkFault(it, this.#hasIpv6)));
  }

  #installFailure(): string | undefined {
    return this.#routines.install.failure ?? this.#runtime.fault;
  }

  #hostFailure(): string | undefined {
    return this.#host.failure ?? this.#routines.files.failure ?? this.#policy.whyNotReady();
  }

  #health(): Omit<NodeHealth, "remarks"> {
    return {
      installFailure: this.#installFailure(),
      configured: this.#installer.isConfigured(),
      foreignConfig: this.#installer.foreignConfig(),
      displacedConfig: this.#installer.displacedConfig(),
      hostFailure: this.#hostFailure(),
      hasIpv6: this.#hasIpv6,
    };
  }

  #publishStatus(): Promise<void> {
    const health = this.#health();
    return settleAll(
      this.#memberships.all().map(async (membership) => {
        const { spec, client, failure } = membership;
        // A restart is no news: the last agent's status stands until this one has joined or failed to.
        if (!client && !failure) return;
        const remarks = [...this.#addresses.problems(spec.name), ...this.#store.damaged.values()];
        const status = client?.status();
        await this.#cluster.publishStatus(spec.name, verdictOn(membership, { ...health, remarks }), status, {
          [IPV6_CONDITION]: IPV6_VERDICTS[this.#host.ipv6],
          [CONNTRACK_CONDITION]: this.#shares.verdict(),
          ...(status && {
            [CLOCK_CONDITION]: clockVerdict(status),
            [KERNEL_FORWARDING]: forwardingVerdict(status, spec.config.fastPath),
          }),
          ...(this.#role.primary && { [PROXY_CONDITION]: judgeProxy(this.#host.proxyConfig) }),
        });
      }),
    );
  }

  #publishPrefixes(): Promise<void> {
    const byPod = Map.groupBy(this.#store.pods(), ({ holder }) => holder.pod.uid);
    return settleAll(
      byPod.values().map(async (allocations) => {
        const [first] = allocations;
        if (first) await this.#cluster.publishPrefixes(first.holder.pod, prefixesAnnotation(allocations));
      }),
    );
  }
}
