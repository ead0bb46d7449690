import type { Prefix } from "../wire/ip/address.ts";
import { PrefixMap } from "../wire/ip/prefix-map.ts";
import { PATHS_PER_MESSAGE } from "./gobgp/api.ts";
import type { Daemon } from "./gobgp/daemon.ts";
import type { Path } from "./gobgp/generated/messages.js";
import { parsePath } from "./gobgp/paths.ts";
import { MAX_ROUTES_PER_PEER } from "./peering.ts";
import type { SessionEvents } from "./sessions.ts";
import { Speaker, type SpeakerOptions } from "./speaker.ts";

export interface CollectorOptions extends SpeakerOptions {
  /**
   * Called once for each change in what a Server announces; no generation means withdrawn. The end of a
   * session withdraws all of that Server's routes, but `stop` withdraws none.
   */
  onRoute(serverId: number, prefix: Prefix, generation: number | undefined): void;
}

/** After a session is replaced, the old one's routes are withdrawn once the new one has confirmed none for this long. */
const CONFIRMATION_MS = 5_000;

/** The routes of an ended session that are yet to be withdrawn. */
interface StaleRoutes {
  readonly serverId: number;
  readonly routes: PrefixMap<number>;
  /** Set while a new session may still confirm them. */
  waiting?: NodeJS.Timeout;
}

/** The RouteCollector is a Relay's BGP speaker. It learns every Server's routes, and passes none on. */
export class RouteCollector extends Speaker {
  protected override readonly events: SessionEvents = {
    onPath: (serverId, path) => this.#learn(serverId, path),
    onReplaced: (serverId, old) => {
      old.socket.destroy();
      this.#awaitConfirmation(serverId);
    },
    onDown: (serverId) => this.#forget(serverId),
  };
  readonly #onRoute: CollectorOptions["onRoute"];
  /** What `onRoute` was told, by Server. A daemon that dies cannot withdraw its routes. */
  readonly #reported = new Map<number, PrefixMap<number>>();
  readonly #stale = new Set<StaleRoutes>();

  constructor(options: CollectorOptions) {
    super(options, "relay");
    this.#onRoute = options.onRoute;
  }

  override stop(): Promise<void> {
    for (const { waiting } of this.#stale) clearTimeout(waiting);
    this.#stale.clear();
    return super.stop();
  }

  protected prepare(daemon: Daemon): Promise<void> {
    return daemon.exportNothing();
  }

  #learn(serverId: number, path: Path): void {
    const route = parsePath(path);
    if (!route) return;
    const routes = this.#reported.get(serverId) ?? new PrefixMap<number>();
    this.#reported.set(serverId, routes);
    const generation = path.isWithdraw ? undefined : route.generation;
    if (routes.get(route.prefix) === generation) return;
    // GoBGP's own limit counts all of a peer's routes anew at each update, which takes quadratic time.
    const { log, routeLimit = MAX_ROUTES_PER_PEER } = this.options;
    if (routes.size >= routeLimit && routes.get(route.prefix) === undefined) {
      log.error({ peer: serverId }, `a Server announced more than ${routeLimit} routes`);
      this.suspend(serverId);
      return;
    }
    if (generation === undefined) routes.delete(route.prefix);
    else routes.set(route.prefix, generation);
    let isKnown = false;
    for (const stale of this.#stale) {
      const before = stale.serverId === serverId ? stale.routes.get(route.prefix) : undefined;
      if (before === undefined) continue;
      isKnown = before === generation;
      stale.routes.delete(route.prefix);
      stale.waiting?.refresh();
    }
    if (!isKnown) this.#onRoute(serverId, route.prefix, generation);
  }

  #awaitConfirmation(serverId: number): void {
    const stale = this.#markStale(serverId);
    if (stale) stale.waiting = setTimeout(() => this.#beginWithdrawal(stale), CONFIRMATION_MS);
  }

  #forget(serverId: number): void {
    for (const stale of this.#stale)
      if (stale.serverId === serverId && stale.waiting) this.#beginWithdrawal(stale);
    const stale = this.#markStale(serverId);
    if (stale) this.#beginWithdrawal(stale);
  }

  #markStale(serverId: number): StaleRoutes | undefined {
    const routes = this.#reported.get(serverId);
    if (!routes) return undefined;
    this.#reported.delete(serverId);
    const stale = { serverId, routes };
    this.#stale.add(stale);
    return stale;
  }

  #beginWithdrawal(stale: StaleRoutes): void {
    clearTimeout(stale.waiting);
    stale.waiting = undefined;
    this.#withdraw(stale, stale.routes[Symbol.iterator]());
  }

  /** Withdraws a batch in each turn of the event loop, so that the Relay goes on answering probes. */
  #withdraw(stale: StaleRoutes, routes: Iterator<readonly [Prefix, number]>): void {
    for (let count = 0; count < PATHS_PER_MESSAGE && this.#stale.has(stale); count++) {
      const { done, value } = routes.next();
      if (done) this.#stale.delete(stale);
      else this.#onRoute(stale.serverId, value[0], undefined);
    }
    if (this.#stale.has(stale)) setImmediate(() => this.#withdraw(stale, routes));
  }
}
