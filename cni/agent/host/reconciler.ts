import { type Ipv6State, ipv6State } from "../../../link/datapath/ipv6.ts";
import { watchChanges } from "../../../link/datapath/netlink/changes.ts";
import type { Link } from "../../../link/datapath/netlink/index.ts";
import { attemptAll } from "../../../process/attempts.ts";
import { Controller, type Telemetry } from "../../../process/controller.ts";
import { vethName } from "../../protocol/names.ts";
import type { Subnets } from "../../subnet/subnets.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { ProxyConfig } from "../cluster/kube-proxy.ts";
import type { LocalServices } from "../cluster/local-services.ts";
import type { PluginConfig } from "../install/installer.ts";
import { idleWireGuardDevices } from "../links/idle-wireguard.ts";
import type { Memberships } from "../links/memberships.ts";
import type { Attachments } from "../pods/attachments.ts";
import type { Shaping } from "../pods/shaping.ts";
import { throttledWake } from "../process/throttle.ts";
import type { PodAllocation } from "../state/allocation.ts";
import type { StateStore } from "../state/state-store.ts";
import { firewallState, hostState } from "./desired-state.ts";
import { Firewall } from "./firewall.ts";
import { needsRepair, type Repaired } from "./routing/changes.ts";
import { ipv4Only } from "./routing/ipv4-only.ts";
import type { Kernel } from "./routing/kernel.ts";
import { repairHost } from "./routing/repair.ts";
import { type PortMapping, planMappings } from "./tables/host-ports.ts";
import { LocalServiceTable } from "./tables/local-service-table.ts";

export interface HostOptions extends Telemetry {
  readonly kernel: Kernel;
  readonly store: StateStore;
  readonly memberships: Memberships;
  readonly cluster: Cluster;
  readonly attachments: Pick<Attachments, "sweep">;
  readonly shaping: Shaping;
  readonly subnets: Subnets;
  /** False beside another pod network. */
  readonly primary: boolean;
  readonly enforcesPolicy: boolean;
  /** False while the state store may lack a running pod. */
  readonly knowsEveryPod: () => boolean;
  /** The plugins of the node's CNI configuration. */
  readonly chain: () => readonly PluginConfig[];
  /** Gives nothing if it cannot be read. */
  readonly readProxyConfig: () => Promise<ProxyConfig | undefined>;
  readonly localServices?: Pick<LocalServices, "frontends" | "onChange">;
  /** The path of the node's D-Bus socket, where firewalld listens. */
  readonly systemBus?: string;
  readonly onRepairs: (kind: "routing" | "firewall", count: number) => void;
  readonly intervalMs: number;
}

/** kube-proxy's settings change only when it restarts, which nothing announces. */
const PROXY_INTERVAL_MS = 30_000;

/**
 * The HostReconciler keeps the node's devices, routes and nftables rules as its links and pods need them, whatever
 * other software does to them.
 *
 * rtnetlink wakes it when one of our devices, addresses, routes or rules changes. Its interval finds the rest:
 * sysctls, neighbors, qdiscs, the pods' ends of their veths, and the node's own firewalls.
 */
export class HostReconciler {
  readonly firewall: Firewall;
  readonly controllers: Readonly<Record<"routing" | "tables" | "openings" | "proxy", Controller>>;
  readonly #options: HostOptions;
  readonly #localServiceTable = new LocalServiceTable();
  readonly #unwatch: () => void;
  #repaired: Repaired | undefined;
  #hasWrittenTable = false;
  #failsClosed = false;
  #ipv6: Ipv6State = "on";
  #proxyConfig: ProxyConfig | undefined;

  constructor(options: HostOptions) {
    const { intervalMs } = options;
    this.#options = options;
    this.firewall = new Firewall(options.systemBus);
    this.controllers = {
      routing: new Controller(options, {
        name: "routing",
        intervalMs,
        reconcile: () => this.repairRouting(),
      }),
      tables: new Controller(options, { name: "tables", intervalMs, reconcile: () => this.#repairTables() }),
      openings: new Controller(options, {
        name: "openings",
        intervalMs,
        // Each attempt reads every chain of the node, and a firewall that we cannot open stays so.
        retriesEarly: false,
        reconcile: () => this.#openFirewalls(),
      }),
      proxy: new Controller(options, {
        name: "kube-proxy",
        intervalMs: PROXY_INTERVAL_MS,
        reconcile: async () => {
          // Pods reach Services by their first interface.
          if (options.primary) this.#proxyConfig = (await options.readProxyConfig()) ?? this.#proxyConfig;
        },
      }),
    };
    const wakeRouting = throttledWake(this.controllers.routing);
    this.#unwatch = watchChanges((changes) => {
      const attached = new Set(options.store.pods().map(({ holder }) => vethName(holder.id)));
      if (this.#repaired && needsRepair(changes, this.#repaired, attached)) wakeRouting();
    });
  }

  /** As the last repair of the node found it. */
  get ipv6(): Ipv6State {
    return this.#ipv6;
  }

  get hasIpv6(): boolean {
    return this.#ipv6 === "on";
  }

  /** kube-proxy's last answer, which stands while it restarts. */
  get proxyConfig(): ProxyConfig | undefined {
    return this.#proxyConfig;
  }

  /** Whether the routing is in place that drops pods' packets while our tables are missing. */
  get failsClosed(): boolean {
    return this.#failsClosed;
  }

  get failure(): string | undefined {
    const { routing, tables, openings } = this.controllers;
    return routing.failure ?? tables.failure ?? openings.failure;
  }

  /** The node's links or pods have changed. */
  wake(): void {
    const { routing, tables, openings } = this.controllers;
    for (const controller of [routing, tables, openings]) controller.wake();
  }

  /** Whether a quick look finds one of our tables flushed. Other changes to them wait for the interval. */
  tablesLookDamaged(): boolean {
    return this.firewall.looksDamaged() || this.#localServiceTable.table.looksDamaged();
  }

  async stop(): Promise<void> {
    this.#unwatch();
    await Promise.all(Object.values(this.controllers).map((controller) => controller.stop()));
  }

  /** Also detaches the pods whose veths are gone. */
  async repairRouting(): Promise<void> {
    const { kernel, store, attachments, shaping, subnets } = this.#options;
    this.#ipv6 = ipv6State(kernel.netlink);
    const interfaces = kernel.netlink.listLinks();
    const sweeping = attachments.sweep(new Set(interfaces.map(({ name }) => name)));
    try {
      attemptAll([
        () => shaping.repair(store.pods(), interfaces),
        // Before the routes, or those of the delegations from before a restart would look stale.
        () => subnets.sync(),
        () => this.#repairRoutes(interfaces),
      ]);
    } finally {
      await sweeping;
    }
  }

  #repairRoutes(interfaces: readonly Link[]): void {
    const { kernel, store, memberships, subnets, enforcesPolicy, onRepairs } = this.#options;
    const wanted = hostState(store, memberships, subnets, {
      isWritten: this.#hasWrittenTable,
      enforcesPolicy,
    });
    const state = this.hasIpv6 ? wanted : ipv4Only(wanted);
    this.#repaired = { state, interfaces };
    onRepairs("routing", repairHost(kernel, interfaces, state));
    this.#failsClosed = this.#hasWrittenTable;
    if (state.complete) this.#removeIdleWireGuard(interfaces);
  }

  #removeIdleWireGuard(interfaces: readonly Link[]): void {
    const { kernel, memberships, cluster, log } = this.#options;
    const joined = memberships.all().map(({ spec }) => spec);
    for (const { index, name } of idleWireGuardDevices(interfaces, joined, cluster.infraWireGuardPorts())) {
      kernel.netlink.deleteLink(index);
      log.info({ device: name }, "removed a WireGuard device that is no longer needed");
    }
  }

  async #repairTables(): Promise<void> {
    const { store, memberships, cluster, primary, localServices, onRepairs } = this.#options;
    const rules = firewallState(store, memberships, cluster);
    if (!rules) return;
    const keepSource = primary && !this.#proxyConfig?.masqueradeAll;
    onRepairs(
      "firewall",
      await this.firewall.repair({ ...rules, primary, keepSource }, this.#portMappings()),
    );
    if (!this.#hasWrittenTable) {
      this.#hasWrittenTable = true;
      this.controllers.routing.wake();
    }
    const frontends = localServices ? localServices.frontends() : [];
    if (frontends) await this.#localServiceTable.repair(rules.links, frontends);
  }

  /** Nothing while some pods may still be unknown. */
  #portMappings(): PortMapping[] | undefined {
    const { store, cluster, primary, knowsEveryPod, chain } = this.#options;
    if (!primary) return [];
    if (!cluster.knowsPods() || !knowsEveryPod()) return undefined;
    const portsOf = ({ holder }: PodAllocation) => cluster.knownPod(holder.pod)?.hostPorts ?? [];
    return planMappings(store.pods(), portsOf, chain());
  }

  async #openFirewalls(): Promise<void> {
    const { store, memberships, cluster, onRepairs } = this.#options;
    const rules = firewallState(store, memberships, cluster);
    if (rules) onRepairs("firewall", await this.firewall.open(rules));
  }
}
