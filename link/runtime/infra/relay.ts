import { RouteCollector } from "../../bgp/collector.ts";
import { monotonicMillis } from "../../datapath/clock.ts";
import type { KernelMaps } from "../../datapath/maps/kernel-maps.ts";
import type { PeerLink, PeerOffer } from "../../protocol/model.ts";
import { Relay } from "../../protocol/relay/relay.ts";
import type { Prefix } from "../../wire/ip/address.ts";
import type { Readings } from "../metrics.ts";
import type { RuntimeConfig } from "../role-runtime.ts";
import { type InfraOptions, InfraRuntime } from "./infra.ts";

/** A Relay waits this long for its last Server's routes. A dead Server must not keep it out of use. */
const WARM_UP_LIMIT_MS = 10_000;
/** It serves from the check after the one that found every session up, when the routes have come. */
const WARM_UP_CHECK_MS = 250;

/** A Relay, with its BGP sessions to the Servers. */
export class RelayRuntime extends InfraRuntime<Relay> {
  #collector: RouteCollector | undefined;
  #warmUp: NodeJS.Timeout | undefined;
  #peers: readonly PeerLink[] | undefined;
  /** Hears of each change in what the link's own Servers announce. */
  onOwnRoute: ((prefix: Prefix) => void) | undefined;
  /** Its warm-up waits for this too. */
  hasPeerRoutes: () => boolean = () => true;

  static async start(options: InfraOptions): Promise<RelayRuntime> {
    const station = new RelayRuntime(
      options,
      "relay",
      (roleOptions) => new Relay({ ...roleOptions, id: options.id }),
    );
    station.#peers = options.config.peers;
    try {
      await station.#start(options);
      return station;
    } catch (error) {
      await station.stop();
      throw error;
    }
  }

  override configure(config: RuntimeConfig): void {
    super.configure({ ...config, peers: this.#peers });
    this.#collector?.configure(this.self, config.settings.servers);
  }

  configurePeers(peers: readonly PeerLink[]): void {
    this.#peers = peers;
    this.configure(this.config);
  }

  peerRoute(prefix: Prefix, offers: readonly PeerOffer[]): void {
    this.run((now) => this.role.peerRoute(now, prefix, offers));
  }

  /** Nothing until the node's agent has loaded the dispatcher. */
  get maps(): KernelMaps | undefined {
    return this.mirror.maps;
  }

  /** What the role knows that a peering needs. */
  get view(): Pick<Relay, "ownGeneration" | "peerState"> {
    return this.role;
  }

  override whyNotReady(): string | undefined {
    return super.whyNotReady() ?? (this.role.serving ? undefined : "waiting for the Servers' routes");
  }

  override async stop(): Promise<void> {
    clearInterval(this.#warmUp);
    await super.stop();
    await this.#collector?.stop();
  }

  protected readings(): Readings {
    const bgpSessions = this.#collector?.established().length ?? 0;
    return { bgpSessions, bgpNeighbors: this.config.settings.servers.length };
  }

  protected override sessions(): number[] | undefined {
    return this.#collector?.established();
  }

  /** A Relay has no effects of its own. */
  protected apply(): void {}

  async #start({ runDir, bgp }: InfraOptions): Promise<void> {
    this.begin();
    const collector = await RouteCollector.start({
      self: this.self,
      runDir,
      ...bgp,
      log: this.log,
      onRoute: (serverId, prefix, generation) => {
        this.run((now) => this.role.route(now, serverId, prefix, generation));
        this.onOwnRoute?.(prefix);
      },
    });
    this.#collector = collector;
    collector.configure(this.self, this.config.settings.servers);

    const deadline = monotonicMillis() + WARM_UP_LIMIT_MS;
    let complete = false;
    this.#warmUp = setInterval(() => {
      this.role.serving = complete || monotonicMillis() > deadline;
      if (this.role.serving) clearInterval(this.#warmUp);
      const established = collector.established();
      complete =
        this.config.settings.servers.every(({ id }) => established.includes(id)) && this.hasPeerRoutes();
    }, WARM_UP_CHECK_MS);
  }
}
