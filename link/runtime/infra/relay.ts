import { Controller } from "../../../process/controller.ts";
import { RouteCollector } from "../../bgp/collector.ts";
import { monotonicMillis } from "../../datapath/clock.ts";
import type { KernelMaps } from "../../datapath/maps/kernel-maps.ts";
import type { PeerLink, PeerOffer } from "../../protocol/model.ts";
import { Relay } from "../../protocol/relay/relay.ts";
import type { Prefix } from "../../wire/ip/address.ts";
import type { PacketCounters } from "../counters.ts";
import { publish } from "../publish.ts";
import type { RuntimeConfig } from "../role-config.ts";
import type { RoleRuntime } from "../role-runtime.ts";
import { createInfraRuntime, describeSelf, type InfraOptions } from "./infra.ts";

/** A Relay waits this long for its last Server's routes. A dead Server must not keep it out of use. */
const WARM_UP_LIMIT_MS = 10_000;
/** It serves from the check after the one that found every session up, when the routes have come. */
const WARM_UP_CHECK_MS = 250;

/** A Relay runtime runs a Relay, with its BGP sessions to the Servers. */
export class RelayRuntime {
  /** Hears of each change in what the link's own Servers announce. */
  onOwnRoute: ((prefix: Prefix) => void) | undefined;
  /** Its warm-up waits for this too. */
  hasPeerRoutes: () => boolean = () => true;
  readonly #options: InfraOptions;
  readonly #runtime: RoleRuntime<Relay>;
  #collector: RouteCollector | undefined;
  #warmUp: Controller | undefined;

  static async start(options: InfraOptions): Promise<RelayRuntime> {
    const relay = new RelayRuntime(options);
    try {
      await relay.#start();
      return relay;
    } catch (error) {
      await relay.stop();
      throw error;
    }
  }

  private constructor(options: InfraOptions) {
    this.#options = options;
    this.#runtime = createInfraRuntime(options, {
      name: "relay",
      create: (roleOptions) => new Relay({ ...roleOptions, id: options.id }),
      apply: () => {}, // A Relay has no effects of its own.
    });
    publish(this.#runtime, options, {
      health: () => ({ notReady: this.whyNotReady(), sessions: this.#collector?.established() }),
      readings: () => ({
        bgpSessions: this.#collector?.established().length ?? 0,
        bgpNeighbors: this.#runtime.config.settings.servers.length,
      }),
    });
  }

  /** Nothing until the node's agent has loaded the dispatcher. */
  get maps(): KernelMaps | undefined {
    return this.#runtime.mirror.maps;
  }

  /** Its tunnels count here too. */
  get counters(): Pick<PacketCounters, "carried" | "drop"> {
    return this.#runtime.counters;
  }

  /** What the role knows that a peering needs. */
  get view(): Pick<Relay, "ownGeneration" | "peerState"> {
    return this.#runtime.role;
  }

  /** Keeps the peers that it has: only `configurePeers` changes those. */
  configure(config: RuntimeConfig): void {
    this.#configure({ ...config, peers: this.#runtime.config.peers });
  }

  configurePeers(peers: readonly PeerLink[]): void {
    this.#configure({ ...this.#runtime.config, peers });
  }

  peerRoute(prefix: Prefix, offers: readonly PeerOffer[]): void {
    const { loop, role } = this.#runtime;
    loop.run((now) => role.peerRoute(now, prefix, offers));
  }

  whyNotReady(): string | undefined {
    const runtime = this.#runtime;
    return runtime.whyNotReady() ?? (runtime.role.serving ? undefined : "waiting for the Servers' routes");
  }

  async stop(): Promise<void> {
    await Promise.all([this.#warmUp?.stop(), this.#runtime.stop()]);
    await this.#collector?.stop();
  }

  #configure(config: RuntimeConfig): void {
    this.#runtime.configure(config);
    this.#configureBgp();
  }

  #configureBgp(): void {
    const { config } = this.#runtime;
    this.#collector?.configure(describeSelf(this.#options, config), config.settings.servers);
  }

  async #start(): Promise<void> {
    const { runDir, bgp, log } = this.#options;
    const { loop, role } = this.#runtime;
    this.#runtime.start();
    const collector = new RouteCollector({
      self: describeSelf(this.#options, this.#runtime.config),
      runDir,
      ...bgp,
      log,
      onRoute: (serverId, prefix, generation) => {
        loop.run((now) => role.route(now, serverId, prefix, generation));
        this.onOwnRoute?.(prefix);
      },
    });
    await collector.start();
    this.#collector = collector;
    this.#configureBgp();
    this.#startWarmUp(collector);
  }

  /** Nothing announces that a session has sent its last route, so this polls until the Relay serves. */
  #startWarmUp(collector: RouteCollector): void {
    const deadline = monotonicMillis() + WARM_UP_LIMIT_MS;
    let isComplete = false;
    const reconcile = (): void => {
      const { role, config } = this.#runtime;
      role.serving = isComplete || monotonicMillis() > deadline;
      if (role.serving) return void this.#warmUp?.stop();
      const established = collector.established();
      isComplete =
        config.settings.servers.every(({ id }) => established.includes(id)) && this.hasPeerRoutes();
    };
    this.#warmUp = new Controller(this.#options, {
      name: "warm-up",
      reconcile,
      intervalMs: WARM_UP_CHECK_MS,
    });
  }
}
