import { setTimeout as sleep } from "node:timers/promises";
import { monotonicMillis } from "../../datapath/clock.ts";
import { Client } from "../../protocol/client/client.ts";
import { routeOutbound, routeTransit } from "../../protocol/forwarding/forwarding.ts";
import type { Route } from "../../protocol/forwarding/forwarding-table.ts";
import { choosePath, formsIn, formsOn, type Neighbor } from "../../protocol/neighbor/neighbor.ts";
import type { FormChoice } from "../../protocol/paths/form-choice.ts";
import type { NdProbe } from "../../protocol/paths/nd-probe.ts";
import type { Role } from "../../protocol/role.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { DROP_REASONS } from "../../wire/drop.ts";
import type {
  Detour,
  Hop,
  NeighborView,
  PathView,
  RoleView,
  RoutesView,
  RouteView,
  TracedPacket,
} from "../../wire/inspection.ts";
import { type Address, type Addresses, familyOf, formatPrefix, parseAddress } from "../../wire/ip/address.ts";
import { buildIp, NO_NEXT_HEADER } from "../../wire/ip/ip.ts";
import { isInnerAddress } from "../../wire/wireguard-addressing.ts";
import type { Readings } from "../metrics.ts";
import type { RoleRuntime } from "../role-runtime.ts";

/** What a Client, Server or Relay reports beyond what its `RoleRuntime` knows. */
export interface RoleReport {
  /** Set for a Client, which alone has direct paths. */
  readonly client?: {
    /** Looks for a direct path, as for a packet that begins with these bytes. */
    resolve(quote: Buffer): void;
    /** Whether the link has an `encapsulation` for direct paths. */
    hasEncapsulation(): boolean;
  };
  readings(): Readings;
  health(): Pick<RoleView, "notReady" | "sessions">;
}

/** Three probes go unanswered before a path counts as down, and a smaller size takes as many to find. */
const PATIENCE = { intervals: 4, leastMs: 2_000, mostMs: 6_000, pollMs: 20 } as const;

/** An inspector describes one running role. Asking costs a few probes, and changes nothing that traffic would not. */
export class RoleInspector {
  readonly #runtime: RoleRuntime<Role>;
  readonly #report: RoleReport;

  constructor(runtime: RoleRuntime<Role>, report: RoleReport) {
    this.#runtime = runtime;
    this.#report = report;
  }

  get link(): string {
    return this.#runtime.link;
  }

  async view({ recheck = false } = {}): Promise<RoleView> {
    const { link, name: role, port, table } = this.#runtime;
    if (recheck) await this.#recheck(table.neighbors().filter(({ trusted }) => trusted));
    const tallies = Object.values(this.#runtime.tallies()).flat();
    const drops = Object.entries(DROP_REASONS)
      .map(([reason, index]) => [reason, tallies.reduce((sum, it) => sum + (it.drops[index] ?? 0), 0)])
      .filter(([, count]) => count);
    return {
      link,
      role,
      port,
      ...this.#report.health(),
      neighbors: table.neighbors().map((neighbor) => this.#describe(neighbor)),
      routeCount: table.routeCount,
      drops: Object.fromEntries(drops),
    };
  }

  routes(limit: number, address?: Address): RoutesView {
    const { link, name: role, table } = this.#runtime;
    if (address !== undefined) {
      const match = table.match(address);
      return { link, role, routes: match ? [describeRoute(match.route)] : [], omitted: 0 };
    }
    const routes = table.eachRoute().take(limit).map(describeRoute).toArray();
    return { link, role, routes, omitted: table.routeCount - routes.length };
  }

  async trace({ dscp = 0, from, ...ends }: TracedPacket): Promise<Hop> {
    const [source, destination] = [parseAddress(ends.source), parseAddress(ends.destination)];
    const decide = (): Decision =>
      from === undefined ? this.#decideOutbound(source, destination) : this.#decideTransit(from, destination);
    const header = { family: familyOf(source), source, destination, hopLimit: 64, trafficClass: dscp << 2 };
    const quote = buildIp({ ...header, protocol: NO_NEXT_HEADER }, Buffer.alloc(0));
    await this.#until(() => {
      const isResolved = detourOf(decide()) !== "unresolved";
      if (!isResolved) this.#report.client?.resolve(quote);
      return isResolved;
    });
    await this.#until(() => {
      const decision = decide();
      if (decision.kind !== "send" || decision.detour) return detourOf(decision) !== "silent";
      const { trusted, format } = decision.to;
      return (
        from !== undefined || trusted || format !== undefined || !this.#report.client?.hasEncapsulation()
      );
    });
    const isBare = (): boolean | undefined => this.#isBare(decide(), { source, destination }, dscp);
    await this.#until(() => isBare() !== false);
    const first = decide();
    if (first.kind === "send")
      await Promise.all([this.#recheck([first.to]), this.#recheckForms(first.to, dscp)]);
    const decision = decide();
    if (decision.kind !== "send") return decision;
    const auto = this.#choiceFor(decision.to, dscp)?.explain({ source, destination });
    return { ...decision, to: this.#describe(decision.to, dscp), auto, isBare: isBare() };
  }

  /** Nothing unless the kernel sends the packet on a direct path inside WireGuard. */
  #isBare(decision: Decision, packet: Addresses, dscp: number): boolean | undefined {
    const { role, config } = this.#runtime;
    const path = decision.kind === "send" && !decision.to.trusted && choosePath(decision.to, dscp);
    const mayBe = path && isInnerAddress(path.peer.address) && config.fastPath && role instanceof Client;
    return mayBe ? role.sendsBare(packet, path) : undefined;
  }

  #choiceFor(to: Neighbor, dscp: number): FormChoice | undefined {
    const path = choosePath(to, dscp);
    return path && this.#runtime.role.formChoice(to.id, path);
  }

  /** Forms are otherwise probed only while the path carries data. */
  async #recheckForms(to: Neighbor, dscp: number): Promise<void> {
    const { role, loop } = this.#runtime;
    const choice = this.#choiceFor(to, dscp);
    if (!choice) return;
    loop.run((now) => role.recheckForms(now, choice));
    await this.#until(() => !choice.probes.some(({ isUnsettled }) => isUnsettled));
  }

  #decideOutbound(source: Address, destination: Address): Decision {
    const { table } = this.#runtime;
    const route = table.match(destination)?.route;
    if (!route) return { kind: "host" };
    if (route.kind === "local") return { kind: "deliver" };
    const verdict = routeOutbound(table, monotonicMillis(), { source, destination });
    if (verdict.kind === "drop") return verdict;
    const detour = verdict.kind === "relayed" ? this.#detour(route, verdict.resolve) : undefined;
    return { kind: "send", to: verdict.neighbor, detour };
  }

  #detour(route: Route, isUnresolved: boolean): Detour {
    const { table } = this.#runtime;
    if (route.kind === "outside") return { cause: "outside" };
    if (this.#runtime.config.settings.routeOptimization === "none") return { cause: "disabled" };
    const neighbor = !isUnresolved && route.kind === "neighbor" && table.neighbor(route.neighbor);
    return neighbor ? { cause: "silent", neighbor: this.#describe(neighbor) } : { cause: "unresolved" };
  }

  #decideTransit(from: NodeId, destination: Address): Decision {
    const { table } = this.#runtime;
    const sender = table.neighbor(from);
    if (!sender) return { kind: "drop", reason: "unknown_neighbor" };
    const verdict = routeTransit(table, monotonicMillis(), sender, destination);
    return verdict.kind === "drop" ? verdict : { kind: "send", to: verdict.neighbor };
  }

  /** A path's MTU is otherwise checked only after large data, and a larger one is tried only once a minute. */
  async #recheck(neighbors: readonly Neighbor[]): Promise<void> {
    const { role, loop } = this.#runtime;
    const isUnsettled = (path: NdProbe): boolean =>
      path.state === "up" && (path.isCheckingMtu || path.mtu < path.ceiling);
    for (const { id } of neighbors) loop.run((now) => role.recheck(now, id));
    await this.#until(() => !neighbors.some(({ id }) => role.pathsTo(id)?.probes.some(isUnsettled)));
  }

  async #until(isSettled: () => boolean): Promise<void> {
    const { intervals, leastMs, mostMs, pollMs } = PATIENCE;
    const patienceMs = intervals * this.#runtime.config.settings.probeIntervalMs;
    const deadline = monotonicMillis() + Math.min(Math.max(patienceMs, leastMs), mostMs);
    while (!isSettled() && monotonicMillis() < deadline) await sleep(pollMs);
  }

  #describe({ id, clusterId, choice, format, forms }: Neighbor, dscp = 0): NeighborView {
    const { role, table } = this.#runtime;
    const { probes = [], state = "probing", clusterId: introducedBy } = role.pathsTo(id) ?? {};
    const mask = choice[dscp] ?? 0;
    return {
      id,
      realm: clusterId ?? (introducedBy || undefined),
      state: state === "probing" && !probes.some(({ prober }) => prober.isRunning) ? "idle" : state,
      isDefault: table.defaultNeighbor?.id === id,
      format: format && (format === "slow" ? "userspace" : "kernel"),
      clockOffsetMs: role.authenticator.clockOffsetMs(id),
      paths: probes.map((probe, slot) => {
        const proven = formsOn({ forms }, probe);
        return { ...this.#describePath(probe, ((mask >> slot) & 1) === 1), forms: proven && formsIn(proven) };
      }),
    };
  }

  #describePath(probe: NdProbe, chosen: boolean): PathView {
    const { state, mtu, ceiling, reportedMtu } = probe;
    const { isRunning: isProbed, roundTripsMs } = probe.prober;
    return {
      ...this.#runtime.network.describePath(probe),
      state: isProbed ? state : "idle",
      chosen,
      mtu,
      ceiling,
      reportedMtu,
      roundTripMs: isProbed && state === "up" ? Math.round(Math.min(...roundTripsMs) * 100) / 100 : undefined,
    };
  }
}

type Decision =
  Exclude<Hop, { kind: "send" }> | { readonly kind: "send"; readonly to: Neighbor; readonly detour?: Detour };

function detourOf(decision: Decision): Detour["cause"] | undefined {
  return decision.kind === "send" ? decision.detour?.cause : undefined;
}

function describeRoute(route: Route): RouteView {
  const common = { prefix: formatPrefix(route.prefix), kind: route.kind };
  if (route.kind === "local") return { ...common, viaStack: route.viaStack };
  if (route.kind === "outside") return { ...common, neighbor: route.gateway };
  if (route.kind === "service") return common;
  const { neighbor, generation, forward, accept } = route;
  return { ...common, neighbor, generation, forward, accept };
}
