import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { MAX_HUBS } from "../../api/limits.ts";
import type { InfraContext } from "../../infra/context.ts";
import type { InfraConfig } from "../../infra/program.ts";
import type { PeerRoute } from "../../link/bgp/gobgp/paths.ts";
import { PeerRoutes } from "../../link/bgp/peer-routes.ts";
import { PeerSpeaker } from "../../link/bgp/peer-speaker.ts";
import { clusterAsn, routerIdOf } from "../../link/bgp/peering.ts";
import type { RelayRuntime } from "../../link/runtime/infra/relay.ts";
import { type Prefix, samePrefix } from "../../link/wire/ip/address.ts";
import { PrefixMap } from "../../link/wire/ip/prefix-map.ts";

/** Transit peers hear more than the others do, so each kind has a daemon of its own. */
export type Audience = "plain" | "transit";

/**
 * The RouteExchange moves routes between a Relay and its peer clusters. It gives the routes that it accepts to the
 * Relay's runtime, and announces the link's own prefixes and, to transit peers, other clusters'.
 */
export class RouteExchange {
  readonly routes: PeerRoutes;
  readonly #context: InfraContext;
  readonly #config: InfraConfig;
  readonly #runtime: RelayRuntime;
  readonly #speakers = new Map<Audience, PeerSpeaker>();
  readonly #stopping = new Set<Promise<void>>();
  #own: readonly Prefix[] = [];
  /** These prefixes of claims may be in use outside the cluster that has their range. */
  #roaming = new PrefixMap<Prefix>();
  #started = 0;

  /** Of `config` it reads only what stays the same while the runtime lasts. */
  constructor(context: InfraContext, config: InfraConfig, runtime: RelayRuntime) {
    const asn = clusterAsn(config.settings.identity);
    this.#context = context;
    this.#config = config;
    this.#runtime = runtime;
    this.routes = new PeerRoutes({
      isBadAsPath: (asPath) => asPath.length === 0 || asPath.length > MAX_HUBS + 1 || asPath.includes(asn),
      onChange: (prefix) => {
        runtime.peerRoute(prefix, this.routes.offers(prefix));
        this.#announce(prefix);
      },
    });
    runtime.onOwnRoute = (prefix) => this.#roaming.get(prefix) && this.#announce(prefix);
  }

  configure(own: readonly Prefix[], roaming: readonly Prefix[], audiences: ReadonlySet<Audience>): void {
    for (const audience of this.#speakers.keys()) if (!audiences.has(audience)) this.#stopSpeaker(audience);
    const before = [...this.#own, ...this.#roaming.values()];
    this.#own = own;
    this.#roaming = new PrefixMap();
    for (const prefix of roaming) this.#roaming.set(prefix, prefix);
    const after = [...own, ...this.#roaming.values()];
    if (!isDeepStrictEqual(before, after)) for (const prefix of [...before, ...after]) this.#announce(prefix);
  }

  /** A daemon is started when it is first needed, and again after it has failed. */
  speaker(audience: Audience): PeerSpeaker {
    const running = this.#speakers.get(audience);
    if (running && !running.failed.aborted) return running;
    this.#stopSpeaker(audience);
    const { runDir, log, registry } = this.#context;
    const { settings, self } = this.#config;
    const speaker = new PeerSpeaker({
      asn: clusterAsn(settings.identity),
      routerId: routerIdOf(self.id),
      port: settings.ports.loopbackBgp,
      socket: join(runDir, `gobgpd-peers-${this.#started++}.sock`),
      log,
      registry,
    });
    this.#speakers.set(audience, speaker);
    for (const prefix of [...this.#own, ...this.#roaming.values(), ...this.routes.prefixes()])
      this.#announce(prefix);
    return speaker;
  }

  async stop(): Promise<void> {
    for (const audience of this.#speakers.keys()) this.#stopSpeaker(audience);
    await Promise.all(this.#stopping);
  }

  #stopSpeaker(audience: Audience): void {
    const stopped = this.#speakers.get(audience)?.stop();
    this.#speakers.delete(audience);
    if (!stopped) return;
    this.#stopping.add(stopped);
    void stopped.finally(() => this.#stopping.delete(stopped));
  }

  #announce(prefix: Prefix): void {
    const own = this.#ownRoute(prefix);
    const passed = this.routes.transitRoute(prefix);
    this.#speakers.get("plain")?.announce(prefix, own);
    this.#speakers
      .get("transit")
      ?.announce(prefix, own && own.generation >= (passed?.generation ?? 0) ? own : passed);
  }

  /** Peers hear of whole ranges, and of single prefixes only where the range would lead to the wrong cluster. */
  #ownRoute(prefix: Prefix): PeerRoute | undefined {
    const held = this.#roaming.get(prefix) && this.#runtime.view.ownGeneration(prefix);
    const generation = held ?? (this.#own.some((range) => samePrefix(range, prefix)) ? 0 : undefined);
    return generation === undefined ? undefined : { prefix, generation, asPath: [] };
  }
}
