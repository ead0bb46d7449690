import type { Server } from "node:net";
import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { Controller, type Telemetry } from "../../process/controller.ts";
import type { InfraNode } from "../protocol/model.ts";
import type { LinkKeys } from "../trust/link-trust.ts";
import { type Connection, listenForServers } from "./connections.ts";
import { Daemon } from "./gobgp/daemon.ts";
import { LoopbackSessions } from "./gobgp/loopback-sessions.ts";
import { asnOf, type Peering, planPeerings, routerIdOf, type Side } from "./peering.ts";
import { RelayDialer } from "./relay-dialer.ts";
import { type SessionEvents, Sessions } from "./sessions.ts";

const SUSPENSION_MS = 30_000;
const FIRST_RESTART_DELAY_MS = 50;
const MAX_RESTART_DELAY_MS = 5_000;

export interface SpeakerOptions extends Telemetry {
  /** A Relay listens on TCP `self.port`. A Server only dials. */
  readonly self: InfraNode;
  /** The TCP port at which the daemon listens, on loopback. */
  readonly loopbackPort: number;
  /** After a change in what this returns, call `configure`. */
  keys(): LinkKeys;
  /** For the daemon's control socket. */
  readonly runDir: string;
  /** The most routes that one Server may announce. Unset: `MAX_ROUTES_PER_PEER`. */
  readonly routeLimit?: number;
}

/**
 * A Speaker keeps a gobgpd running, with sessions to the wanted Servers or Relays. After any failure it replaces
 * the daemon. `RouteAnnouncer` adds what a Server does with routes, and `RouteCollector` what a Relay does.
 */
export abstract class Speaker {
  protected readonly options: SpeakerOptions;
  /** For a speaker that takes routes from its peers. */
  protected readonly events: SessionEvents = {};
  readonly #side: Side;
  readonly #controller: Controller;
  readonly #suspended = new Set<number>();
  readonly #stopping = new AbortController();
  #self: InfraNode;
  #plan: ReadonlyMap<number, Peering> = new Map();
  /** These four last for one run of the daemon. */
  #daemon: Daemon | undefined;
  #sessions: Sessions | undefined;
  #dialer: RelayDialer | undefined;
  #listener: Server | undefined;
  /** The daemon, once it is set up. */
  #ready: Daemon | undefined;
  #supervision: Promise<void> | undefined;

  constructor(options: SpeakerOptions, side: Side) {
    this.options = options;
    this.#side = side;
    this.#self = options.self;
    this.#controller = new Controller(options, {
      name: "bgp",
      reconcile: () => this.#reconcile(),
      // `#supervise` logs the loss of a daemon.
      isExpected: () => Boolean(this.#ready?.failed.aborted),
    });
  }

  /** Sets up a new daemon, which has no peers and no routes yet. */
  protected abstract prepare(daemon: Daemon): Promise<void>;

  /** Runs after each `wake`, never twice at once. */
  protected flush?(daemon: Daemon): Promise<void>;

  protected get asn(): number {
    return asnOf(this.#self.id);
  }

  /** Rejects if the first daemon does not come up, as when its port is taken. */
  async start(): Promise<void> {
    try {
      this.#supervision = this.#supervise(await this.#launch());
    } catch (error) {
      await this.#tearDown();
      throw error;
    }
  }

  /** As `start`, but it returns at once, and keeps trying. */
  begin(): void {
    this.#supervision = this.#supervise();
  }

  configure(self: InfraNode, peers: readonly InfraNode[]): void {
    // A daemon reads these only when it starts.
    if (self.id !== this.#self.id || self.port !== this.#self.port) void this.#daemon?.stop();
    this.#self = self;
    this.#plan = planPeerings(this.#side, self, peers);
    this.wake();
  }

  protected wake(): void {
    this.#controller.wake();
  }

  /** Ends the session with a Server that misbehaves, and has none with it for a while. */
  protected suspend(peerId: number): void {
    this.#suspended.add(peerId);
    this.#sessions?.close(({ peering }) => peering.id === peerId);
    setTimeout(() => this.#suspended.delete(peerId), SUSPENSION_MS).unref();
  }

  /** The ids of the peers that have a session with this Server or Relay. */
  established(): number[] {
    return this.#sessions?.established() ?? [];
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#daemon?.stop();
    await Promise.all([this.#supervision, this.#controller.stop()]);
  }

  /** This loop is no controller: a daemon that starts and soon dies must back off too, and no wake may cut that short. */
  async #supervise(first?: Daemon): Promise<void> {
    const { signal } = this.#stopping;
    let delay = FIRST_RESTART_DELAY_MS;
    for (let ready: Daemon | undefined = first; !signal.aborted; ready = undefined) {
      const began = performance.now();
      try {
        this.#ready = ready ?? (await this.#launch());
        this.wake();
        await this.#ready.untilFailed();
      } catch (error) {
        if (!signal.aborted) this.options.log.warn({ cause: (error as Error).message }, "restarting gobgpd");
      }
      await this.#tearDown();
      if (performance.now() - began > MAX_RESTART_DELAY_MS) delay = FIRST_RESTART_DELAY_MS;
      await sleep(delay, undefined, { signal }).catch(() => {});
      delay = Math.min(2 * delay, MAX_RESTART_DELAY_MS);
    }
  }

  async #launch(): Promise<Daemon> {
    const { runDir, log, loopbackPort: port } = this.options;
    const { onPath, onReplaced } = this.events;
    const { id, port: listenPort } = this.#self;
    const daemon = new Daemon(resolve(runDir, `gobgpd-${this.#side}.sock`), log);
    this.#daemon = daemon;
    const wake = (): void => this.wake();
    const identity = { asn: asnOf(id), routerId: routerIdOf(id) };
    const loopback = new LoopbackSessions(daemon, { ...identity, port, routes: onPath !== undefined });
    await loopback.start();
    await this.prepare(daemon);

    const onDown = (peerId: number): void => {
      if (!this.#stopping.signal.aborted) this.events.onDown?.(peerId);
      wake();
    };
    const sessions = new Sessions(loopback, { onPath, onReplaced, onDown }, log);
    this.#sessions = sessions;
    if (this.#side === "relay") this.#listener = await this.#listen(listenPort, sessions);
    else this.#dialer = new RelayDialer({ sessions, signal: daemon.failed, log, wake });
    return daemon;
  }

  #listen(port: number, sessions: Sessions): Promise<Server> {
    const { keys, log } = this.options;
    return listenForServers({
      port,
      keys,
      peeringAt: (address) =>
        this.#plan.values().find(({ id, remote }) => remote === address && !this.#suspended.has(id)),
      onConnection: (connection) => void sessions.carry(connection),
      onRefusal: ({ message }) => log.debug({ cause: message }, "refused a BGP connection"),
    });
  }

  async #reconcile(): Promise<void> {
    const daemon = this.#ready;
    if (!daemon || daemon.failed.aborted) return;
    const keys = this.options.keys();
    this.#sessions?.close((connection) => !this.#isWanted(connection, keys));
    this.#dialer?.dial(this.#plan, keys);
    await this.flush?.(daemon);
  }

  #isWanted({ peering, peerKey }: Connection, { accepted }: LinkKeys): boolean {
    const isRetired = peerKey !== undefined && !accepted.includes(peerKey);
    return !isRetired && isDeepStrictEqual(peering, this.#plan.get(peering.id));
  }

  async #tearDown(): Promise<void> {
    this.#listener?.close();
    this.#sessions?.close(() => true);
    await this.#daemon?.stop();
  }
}
