import { setTimeout as sleep } from "node:timers/promises";
import { Controller, type Telemetry } from "../../process/controller.ts";
import {
  type Address,
  covers,
  type Endpoint,
  type Family,
  familyOf,
  formatAddress,
  type Prefix,
  parseAddress,
  prefixKey,
} from "../wire/ip/address.ts";
import { type DaemonEvent, METHODS, type NewPath, peerSettings } from "./gobgp/api.ts";
import { Daemon } from "./gobgp/daemon.ts";
import { PeerStateSessionState } from "./gobgp/generated/messages.js";
import { buildPlainPath, parsePath } from "./gobgp/paths.ts";

/** RFC 4271 §4.2 allows a hold time of 3 s, but many routers refuse less than 9. */
const TIMER_SECONDS = { connectRetry: 2, holdTime: 9, keepaliveInterval: 3 };
const RESTART_DELAY_MS = 1_000;
/** How long a router that went over its limit is left alone. */
const SUSPENSION_MS = 30_000;

/** These settings are fixed for a session's life. */
export interface RouterIdentity {
  readonly asn: number;
  readonly localAsn: number;
  readonly routerId: string;
  /** At most one of each family. Each has a BGP session, for the routes of its family. */
  readonly endpoints: readonly Endpoint[];
}

export interface RouterPolicy {
  readonly announce: readonly Prefix[];
  readonly accept: readonly Prefix[];
  /** Counts refused routes too, since the daemon holds them all. */
  readonly routeLimit: number;
}

export interface RouterState {
  readonly established: readonly Address[];
  /** Each leads to the endpoint of its family, whatever next hop the router named. */
  readonly routes: readonly { readonly prefix: Prefix; readonly via: Address }[];
  readonly refused: number;
  readonly failure?: "over-limit" | "no-daemon";
}

export interface RouterSessionOptions extends RouterIdentity, Telemetry {
  /** The path for the daemon's control socket. */
  readonly socket: string;
  onChange(): void;
}

/**
 * A RouterSession is a Relay's BGP with an ordinary router (draft-templin-aerolink-55 §3.6.1). It has a gobgpd of
 * its own, so that no router's routes or faults can reach another session.
 */
export class RouterSession {
  readonly #options: RouterSessionOptions;
  readonly #stopping = new AbortController();
  readonly #controller: Controller;
  readonly #supervision: Promise<void>;
  /** What the router announces, by the family of each established session. */
  readonly #heard = new Map<Family, Map<string, Prefix>>();
  #policy: RouterPolicy;
  #daemon: Daemon | undefined;
  #failure: RouterState["failure"];
  /** The daemon once it is set up, and the prefixes that it has been told to announce. */
  #ready: { readonly daemon: Daemon; announced: ReadonlyMap<string, Prefix> } | undefined;

  constructor(options: RouterSessionOptions, policy: RouterPolicy) {
    this.#options = options;
    this.#policy = policy;
    this.#controller = new Controller(options, {
      name: "router-announcements",
      reconcile: () => this.#announce(),
      // `#supervise` logs the loss of a daemon.
      isExpected: () => Boolean(this.#ready?.daemon.failed.aborted),
    });
    this.#supervision = this.#supervise();
  }

  configure(policy: RouterPolicy): void {
    this.#policy = policy;
    this.#enforceLimit();
    this.#controller.wake();
  }

  get state(): RouterState {
    const established = this.#options.endpoints
      .map(({ address }) => address)
      .filter((address) => this.#heard.has(familyOf(address)));
    const heard = established.flatMap((via) =>
      [...(this.#heard.get(familyOf(via))?.values() ?? [])].map((prefix) => ({ prefix, via })),
    );
    const routes = heard.filter(({ prefix }) => this.#policy.accept.some((range) => covers(range, prefix)));
    return { established, routes, refused: heard.length - routes.length, failure: this.#failure };
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#daemon?.stop();
    await Promise.all([this.#supervision, this.#controller.stop()]);
  }

  async #supervise(): Promise<void> {
    const { socket, log, onChange } = this.#options;
    const { signal } = this.#stopping;
    while (!signal.aborted) {
      try {
        this.#daemon = new Daemon(socket, log);
        await this.#serve(this.#daemon);
      } catch (error) {
        this.#failure ??= "no-daemon";
        if (!signal.aborted) log.warn({ cause: (error as Error).message }, "restarting a router's gobgpd");
      }
      await this.#daemon?.stop();
      this.#heard.clear();
      onChange();
      const delay = this.#failure === "over-limit" ? SUSPENSION_MS : RESTART_DELAY_MS;
      await sleep(delay, undefined, { signal }).catch(() => {});
    }
  }

  async #serve(daemon: Daemon): Promise<never> {
    const { localAsn, routerId, endpoints } = this.#options;
    await daemon.call(METHODS.startBgp, { global: { asn: localAsn, routerId, listenPort: -1 } });
    await daemon.importOnlyOwnRoutes();
    await daemon.watch((event) => this.#observe(event));
    for (const endpoint of endpoints) await this.#addPeer(daemon, endpoint);
    this.#failure = undefined;
    this.#ready = { daemon, announced: new Map() };
    this.#controller.wake();
    return daemon.untilFailed();
  }

  async #announce(): Promise<void> {
    const ready = this.#ready;
    if (!ready || ready.daemon.failed.aborted) return;
    const { daemon, announced } = ready;
    const wanted = new Map(this.#policy.announce.map((prefix) => [prefixKey(prefix), prefix]));
    const paths = [...missingFrom(announced, wanted, false), ...missingFrom(wanted, announced, true)];
    if (paths.length > 0) await daemon.send(paths);
    ready.announced = wanted;
  }

  #addPeer(daemon: Daemon, { address, port }: Endpoint): Promise<void> {
    const peer = {
      conf: { neighborAddress: formatAddress(address), peerAsn: this.#options.asn },
      transport: { remotePort: port },
      ...peerSettings([familyOf(address)], TIMER_SECONDS),
    };
    return daemon.call(METHODS.addPeer, { peer });
  }

  #observe({ session, paths }: DaemonEvent): void {
    if (session) {
      const family = familyOf(parseAddress(session.address));
      if (session.state === PeerStateSessionState.SESSION_STATE_ESTABLISHED)
        this.#heard.set(family, new Map());
      else this.#heard.delete(family);
    }
    for (const path of paths) {
      const prefix = parsePath(path)?.prefix;
      if (!prefix) continue;
      const heard = this.#heard.get(familyOf(prefix.address));
      if (path.isWithdraw) heard?.delete(prefixKey(prefix));
      else heard?.set(prefixKey(prefix), prefix);
    }
    this.#enforceLimit();
    this.#options.onChange();
  }

  #enforceLimit(): void {
    const count = this.#heard.values().reduce((sum, { size }) => sum + size, 0);
    if (count <= this.#policy.routeLimit) return;
    this.#options.log.error(`a router announced more than ${this.#policy.routeLimit} routes`);
    this.#failure = "over-limit";
    this.#heard.clear();
    void this.#daemon?.stop();
  }
}

function missingFrom(
  known: ReadonlyMap<string, Prefix>,
  prefixes: ReadonlyMap<string, Prefix>,
  withdrawn: boolean,
): NewPath[] {
  return [...prefixes]
    .filter(([key]) => !known.has(key))
    .map(([, prefix]) => buildPlainPath(prefix, withdrawn));
}
