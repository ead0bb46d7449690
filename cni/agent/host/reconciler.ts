import { type Ipv6State, ipv6State } from "../../../link/datapath/ipv6.ts";
import { watchChanges } from "../../../link/datapath/netlink/changes.ts";
import type { Link } from "../../../link/datapath/netlink/index.ts";
import { attemptAll } from "../../../process/attempts.ts";
import { BACKSTOP_MS, Controller } from "../../../process/controller.ts";
import { vethName } from "../../protocol/names.ts";
import type { Subnets } from "../../subnet/subnets.ts";
import type { ProxyConfig } from "../cluster/kube-proxy.ts";
import type { LocalServices } from "../cluster/local-services.ts";
import type { AgentContext } from "../context.ts";
import { HostFirewalls } from "../firewalls/host-firewalls.ts";
import { openingsFor } from "../firewalls/openings.ts";
import { idleWireGuardDevices } from "../links/idle-wireguard.ts";
import type { Attachments } from "../pods/attachments.ts";
import type { Shaping } from "../pods/shaping.ts";
import { throttledWake } from "../process/throttle.ts";
import type { PodAllocation } from "../state/allocation.ts";
import { firewallState, hostState } from "./desired-state.ts";
import { needsRepair, type Repaired } from "./routing/changes.ts";
import { ipv4Only } from "./routing/ipv4-only.ts";
import { repairHost } from "./routing/repair.ts";
import { HostPorts, type PortMapping, planMappings } from "./tables/host-ports.ts";
import { LOCAL_SERVICE_TABLE, RESTORE_CHAIN, renderLocalServices } from "./tables/local-service-table.ts";
import { ManagedTable } from "./tables/managed-table.ts";
import { renderRuleset, TABLE_NAME, TRANSLATE_CHAIN } from "./tables/ruleset.ts";
import { deleteStaleFlows } from "./tables/stale-flows.ts";

export interface HostOptions extends AgentContext {
  readonly attachments: Pick<Attachments, "sweep">;
  readonly shaping: Shaping;
  readonly subnets: Subnets;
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
  readonly controllers: Readonly<Record<"routing" | "tables" | "openings" | "proxy", Controller>>;
  readonly #options: HostOptions;
  readonly #mainTable = new ManagedTable(TABLE_NAME, TRANSLATE_CHAIN);
  readonly #hostPorts = new HostPorts();
  readonly #localServiceTable = new ManagedTable(LOCAL_SERVICE_TABLE, RESTORE_CHAIN);
  readonly #hostFirewalls: HostFirewalls;
  readonly #unwatch: () => void;
  #repaired: Repaired | undefined;
  #hasWrittenTable = false;
  #failsClosed = false;
  #ipv6: Ipv6State = "on";
  #proxyConfig: ProxyConfig | undefined;

  constructor(options: HostOptions) {
    const { intervalMs } = options;
    this.#options = options;
    this.#hostFirewalls = new HostFirewalls(options.systemBus);
    this.controllers = {
      routing: new Controller(options, {
        name: "routing",
        intervalMs,
        reconcile: () => this.repairRouting(),
      }),
      tables: new Controller(options, {
        name: "tables",
        intervalMs,
        idle: { when: () => options.isCalm() && this.#mainTable.isUndisturbed(), intervalMs: BACKSTOP_MS },
        reconcile: () => this.#repairTables(),
      }),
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
          const before = this.#proxyConfig;
          if (options.primary) this.#proxyConfig = (await options.readProxyConfig()) ?? before;
          if (before?.masqueradeAll !== this.#proxyConfig?.masqueradeAll) this.controllers.tables.wake();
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
    return [this.#mainTable, this.#hostPorts.table, this.#localServiceTable].some((it) => it.looksDamaged());
  }

  async stop(): Promise<void> {
    this.#unwatch();
    await Promise.all(Object.values(this.controllers).map((controller) => controller.stop()));
  }

  /** Also detaches the pods whose veths are gone. */
  async repairRouting(): Promise<void> {
    const { kernel, store, attachments, shaping, subnets } = this.#options;
    const before = this.#ipv6;
    this.#ipv6 = ipv6State(kernel.netlink);
    if (this.#ipv6 !== before) this.#options.onChange();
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
    const { kernel, subnets, onRepairs } = this.#options;
    const wanted = hostState(this.#options, subnets, this.#hasWrittenTable);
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
    const { primary, localServices, onRepairs } = this.#options;
    const rules = firewallState(this.#options);
    if (!rules) return;
    const ruleset = { ...rules, primary, keepSource: primary && !this.#proxyConfig?.masqueradeAll };
    const mappings = this.#portMappings();
    // One after the other, since each takes a change to nftables during its own for possible damage.
    const changed = [
      await this.#mainTable.repair(renderRuleset(ruleset), () => deleteStaleFlows(ruleset)),
      mappings !== undefined && (await this.#hostPorts.repair(mappings)),
    ];
    onRepairs("firewall", changed.filter(Boolean).length);
    if (!this.#hasWrittenTable) {
      this.#hasWrittenTable = true;
      this.controllers.routing.wake();
    }
    const frontends = localServices ? localServices.frontends() : [];
    if (frontends) await this.#localServiceTable.repair(renderLocalServices(rules.links, frontends));
  }

  /** Nothing while some pods may still be unknown, and then the host ports stay as they are. */
  #portMappings(): PortMapping[] | undefined {
    const { store, cluster, primary, knowsEveryPod, chain } = this.#options;
    if (!primary) return [];
    if (!cluster.knowsPods() || !knowsEveryPod()) return undefined;
    const portsOf = ({ holder }: PodAllocation) => cluster.knownPod(holder.pod)?.hostPorts ?? [];
    return planMappings(store.pods(), portsOf, chain());
  }

  /** firewalld can be slow, so the repair of our own tables does not wait for this. */
  async #openFirewalls(): Promise<void> {
    const rules = firewallState(this.#options);
    if (rules) this.#options.onRepairs("firewall", await this.#hostFirewalls.open(openingsFor(rules.links)));
  }
}
