import type { Logger } from "pino";
import type { Delegation, InfraNode } from "../protocol/model.ts";
import { formatPrefix, type Prefix, prefixKey } from "../wire/ip/address.ts";
import { type NewPath, PATHS_PER_MESSAGE } from "./gobgp/api.ts";
import type { Daemon } from "./gobgp/daemon.ts";
import { buildPath } from "./gobgp/paths.ts";
import { MAX_ROUTES_PER_PEER } from "./peering.ts";
import { Speaker, type SpeakerOptions } from "./speaker.ts";

/**
 * A RouteAnnouncer is a Server's BGP speaker. It tells every Relay which prefixes the Server serves, and takes no
 * routes from them.
 */
export class RouteAnnouncer {
  readonly #speaker: Speaker;
  readonly #log: Logger;
  readonly #routeLimit: number;
  readonly #wanted = new Map<string, Delegation>();
  /** Prefixes whose latest change the daemon has not been told. */
  #unsent = new Map<string, Delegation>();

  static async start(options: SpeakerOptions): Promise<RouteAnnouncer> {
    const announcer = new RouteAnnouncer(options);
    await announcer.#speaker.start();
    return announcer;
  }

  /** Returns at once, and keeps trying to start its daemon. */
  static begin(options: SpeakerOptions): RouteAnnouncer {
    const announcer = new RouteAnnouncer(options);
    announcer.#speaker.begin();
    return announcer;
  }

  private constructor(options: SpeakerOptions) {
    this.#log = options.log;
    this.#routeLimit = options.routeLimit ?? MAX_ROUTES_PER_PEER;
    this.#speaker = new Speaker(options, {
      name: "server",
      prepare: (daemon) => this.#prepare(daemon),
      flush: (daemon) => this.#flush(daemon),
    });
  }

  configure(self: InfraNode, relays: readonly InfraNode[]): void {
    this.#speaker.configure(self, relays);
  }

  announce(delegation: Delegation): void {
    const key = prefixKey(delegation.prefix);
    if (this.#wanted.get(key)?.generation === delegation.generation) return;
    if (!this.#wanted.has(key) && this.#wanted.size >= this.#routeLimit) {
      // One route too many would make the Relays drop all the others.
      const prefix = formatPrefix(delegation.prefix);
      this.#log.error({ prefix }, `not announced: a Relay takes ${this.#routeLimit} routes`);
      return;
    }
    this.#wanted.set(key, delegation);
    this.#queue(key, delegation);
  }

  withdraw(prefix: Prefix): void {
    const key = prefixKey(prefix);
    const delegation = this.#wanted.get(key);
    if (!delegation) return;
    this.#wanted.delete(key);
    this.#queue(key, delegation);
  }

  /** The ids of the Relays that have a session with this Server. */
  established(): number[] {
    return this.#speaker.established();
  }

  stop(): Promise<void> {
    return this.#speaker.stop();
  }

  #queue(key: string, delegation: Delegation): void {
    this.#unsent.set(key, delegation);
    this.#speaker.wake();
  }

  async #prepare(daemon: Daemon): Promise<void> {
    this.#unsent = new Map(this.#wanted);
    await daemon.importOnlyOwnRoutes();
  }

  /** Sends one message in each run, so that a long backlog does not hold up changes of peers. */
  async #flush(daemon: Daemon): Promise<void> {
    const paths: NewPath[] = [];
    for (const [key, delegation] of this.#unsent.entries().take(PATHS_PER_MESSAGE)) {
      this.#unsent.delete(key);
      const withdrawn = !this.#wanted.has(key);
      paths.push(buildPath(this.#speaker.asn, delegation, withdrawn));
    }
    if (this.#unsent.size > 0) this.#speaker.wake();
    if (paths.length > 0) await daemon.send(paths);
  }
}
