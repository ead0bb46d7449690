import { AERO_TUNNELS, type AeroPeer, type AeroTunnel } from "../api/kinds.ts";
import type { TunnelReport } from "../api/resources/aero-tunnel.ts";
import type { InfraContext } from "../infra/context.ts";
import type { InfraConfig } from "../infra/program.ts";
import { OptionalSecret } from "../kube/cache/optional-secret.ts";
import { WatchCache } from "../kube/cache/watch-cache.ts";
import { secretIn } from "../kube/settings/encapsulation.ts";
import { tunnelsSecretName } from "../kube/settings/link-keys.ts";
import { tunnelPlan } from "../kube/settings/tunnels.ts";
import type { RelayRuntime } from "../link/runtime/infra/relay.ts";
import { routerTable } from "../link/runtime/infra/router-table.ts";
import { TunnelSet } from "../link/runtime/tunnels/tunnel-set.ts";
import type { TunnelPlan } from "../link/wire/encap/tunnel-plan.ts";
import { contains, formatAddress, parseAddress, parsePrefix, prefixOf } from "../link/wire/ip/address.ts";
import { Controller } from "../process/controller.ts";
import { Reporter } from "./reporter.ts";

/** The interval renews the reports, and finds changes to the tunnels' devices and underlay routes. */
const TIMING = { intervalMs: 1_000, settleMs: 20 };

/** Tunnels keeps a Relay's configured tunnels in step with the AeroTunnels, and reports on each in its status. */
export class Tunnels {
  readonly #context: InfraContext;
  readonly #peers: WatchCache<AeroPeer>;
  readonly #config: () => InfraConfig;
  readonly #tunnels: WatchCache<AeroTunnel>;
  readonly #secrets: OptionalSecret;
  readonly #set: TunnelSet;
  readonly #controller: Controller;
  /** By the tunnel's uid. */
  #reporters = new Map<string, Reporter<Omit<TunnelReport, "renewTime">>>();
  /** It starts true, since an earlier Relay may have left devices behind. */
  #mayHaveDevices = true;

  constructor(
    context: InfraContext,
    peers: WatchCache<AeroPeer>,
    runtime: RelayRuntime,
    config: () => InfraConfig,
  ) {
    const { api, link, namespace, log } = context;
    const { ports } = config().settings;
    this.#context = context;
    this.#controller = new Controller(context, {
      name: "tunnels",
      ...TIMING,
      reconcile: () => this.#reconcile(),
    });
    this.#peers = peers;
    this.#config = config;
    this.#tunnels = new WatchCache(api, AERO_TUNNELS, { log, fieldSelector: `spec.link=${link}` });
    this.#secrets = new OptionalSecret(api, namespace, tunnelsSecretName(link), log);
    this.#set = new TunnelSet({
      ...{ log, rolePort: ports.relay, table: routerTable(ports.server) },
      maps: () => runtime.maps,
      mayUseKernel: () => config().settings.fastPath,
      countDrop: (reason) => runtime.counters.drop(reason),
      countCarried: (bytes) => runtime.counters.carried("forwarded", bytes),
      onChange: () => this.#controller.wake(),
    });
    for (const source of [this.#tunnels, this.#secrets]) source.onChange(() => this.#controller.wake());
    void this.#tunnels.start();
  }

  async stop(): Promise<void> {
    await this.#controller.stop();
    await Promise.all([this.#tunnels.stop(), this.#secrets.stop()]);
    this.#set.stop();
  }

  #reconcile(): void {
    const wanted = [...this.#tunnels.values()]
      .filter(({ status }) => status?.acceptedPrefixes)
      .sort((a, b) => a.metadata.name.localeCompare(b.metadata.name));
    // What runs stays as it is until the operator has judged a change, and until the secrets are known.
    if (wanted.some(({ metadata, status }) => status?.observedGeneration !== metadata.generation)) return;
    const plans = wanted.map((tunnel) => this.#plan(tunnel));
    const lacksSecrets = wanted.some(({ spec }) => spec.encapsulation.secretKey) && !this.#secrets.isKnown;
    if (!this.#tunnels.synced || lacksSecrets || (plans.length === 0 && !this.#mayHaveDevices)) return;

    const states = this.#set.sync(plans);
    this.#mayHaveDevices = plans.length > 0;
    const before = this.#reporters;
    this.#reporters = new Map();
    for (const [place, { local, ...state }] of states.entries()) {
      const tunnel = wanted[place] as AeroTunnel;
      const reporter = before.get(tunnel.metadata.uid) ?? new Reporter(this.#context, AERO_TUNNELS);
      this.#reporters.set(tunnel.metadata.uid, reporter);
      reporter.report(tunnel, { ...state, ...(local !== undefined && { address: formatAddress(local) }) });
    }
  }

  #plan({ metadata, spec }: AeroTunnel): TunnelPlan {
    const secret = spec.encapsulation.secretKey
      ? secretIn(this.#secrets.read(), spec.encapsulation)
      : undefined;
    const destinations = this.#config().settings.servicePrefixes;
    const plan = tunnelPlan(metadata.name, spec, {
      node: this.#context.node,
      secret,
      sources: [],
      destinations,
    });
    const isInside = (text: string): boolean =>
      plan.addresses.some(({ address, length }) => contains(prefixOf(address, length), parseAddress(text)));
    const routers = [...this.#peers.values()].filter(
      (peer) => peer.spec.router && peer.spec.endpoints?.some(isInside),
    );
    return {
      ...plan,
      sources: routers.flatMap(({ status }) => status?.acceptedPrefixes ?? []).map(parsePrefix),
    };
  }
}
