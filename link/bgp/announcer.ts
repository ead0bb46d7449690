import type { Delegation } from "../protocol/model.ts";
import { covers, formatPrefix, type Prefix, prefixKey } from "../wire/ip/address.ts";
import { type NewPath, PATHS_PER_MESSAGE } from "./gobgp/api.ts";
import type { Daemon } from "./gobgp/daemon.ts";
import { buildPath } from "./gobgp/paths.ts";
import { MAX_ROUTES_PER_PEER } from "./peering.ts";
import { Speaker, type SpeakerOptions } from "./speaker.ts";

/**
 * A RouteAnnouncer is a Server's BGP speaker. It tells every Relay which prefixes the Server serves, and takes no
 * routes from them.
 */
export class RouteAnnouncer extends Speaker {
  /** `announce` passes on only what lies within these. Unset: everything. */
  ranges: readonly Prefix[] | undefined;
  readonly #wanted = new Map<string, Delegation>();
  /** Prefixes whose latest change the daemon has not been told. */
  #unsent = new Map<string, Delegation>();

  constructor(options: SpeakerOptions) {
    super(options, "server");
  }

  announce(delegation: Delegation): void {
    const { log, routeLimit = MAX_ROUTES_PER_PEER } = this.options;
    const { prefix, generation } = delegation;
    if (this.ranges && !this.ranges.some((range) => covers(range, prefix))) return void this.withdraw(prefix);
    const key = prefixKey(prefix);
    if (this.#wanted.get(key)?.generation === generation) return;
    if (!this.#wanted.has(key) && this.#wanted.size >= routeLimit) {
      // One route too many would make the Relays drop all the others.
      log.error({ prefix: formatPrefix(prefix) }, `not announced: a Relay takes ${routeLimit} routes`);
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

  #queue(key: string, delegation: Delegation): void {
    this.#unsent.set(key, delegation);
    this.wake();
  }

  protected async prepare(daemon: Daemon): Promise<void> {
    this.#unsent = new Map(this.#wanted);
    await daemon.importOnlyOwnRoutes();
  }

  /** Sends one message in each run, so that a long backlog does not hold up changes of peers. */
  protected override async flush(daemon: Daemon): Promise<void> {
    const paths: NewPath[] = [];
    for (const [key, delegation] of this.#unsent.entries().take(PATHS_PER_MESSAGE)) {
      this.#unsent.delete(key);
      const withdrawn = !this.#wanted.has(key);
      paths.push(buildPath(this.asn, delegation, withdrawn));
    }
    if (this.#unsent.size > 0) this.wake();
    if (paths.length > 0) await daemon.send(paths);
  }
}
