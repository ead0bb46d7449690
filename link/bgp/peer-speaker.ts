import type { Socket } from "node:net";
import { isDeepStrictEqual } from "node:util";
import { Controller, type Telemetry } from "../../process/controller.ts";
import { type Prefix, prefixKey } from "../wire/ip/address.ts";
import { type NewPath, PATHS_PER_MESSAGE } from "./gobgp/api.ts";
import { Daemon } from "./gobgp/daemon.ts";
import { type LoopbackOptions, LoopbackSessions } from "./gobgp/loopback-sessions.ts";
import { buildPeerPath, type PeerRoute, parsePeerPath } from "./gobgp/paths.ts";

export interface PeerSpeakerOptions extends LoopbackOptions, Telemetry {
  /** The path for the daemon's control socket. */
  readonly socket: string;
}

export interface SessionListener {
  onEstablished(): void;
  onRoute(route: PeerRoute, withdrawn: boolean): void;
}

/**
 * A PeerSpeaker speaks BGP with the Relays of other clusters, through one gobgpd process. When that fails, every
 * session ends, and the next needs a new speaker.
 */
export class PeerSpeaker {
  readonly #options: PeerSpeakerOptions;
  readonly #daemon: Daemon;
  readonly #sessions: LoopbackSessions;
  readonly #announced = new Map<string, PeerRoute>();
  readonly #unsent = new Map<string, NewPath>();
  readonly #controller: Controller;
  /** It never rejects: a failure is the daemon's, which `failed` reports. */
  readonly #started: Promise<void>;

  constructor(options: PeerSpeakerOptions) {
    this.#options = options;
    this.#daemon = new Daemon(options.socket, options.log);
    this.#sessions = new LoopbackSessions(this.#daemon, options);
    this.#controller = new Controller(options, {
      name: "peer-announcements",
      paused: true,
      reconcile: () => this.#flush(),
      isExpected: () => this.failed.aborted,
    });
    this.#started = this.#start().catch(() => {});
  }

  /** Aborted, with the cause, once the daemon is lost. */
  get failed(): AbortSignal {
    return this.#daemon.failed;
  }

  /** With no route, the prefix is withdrawn. */
  announce(prefix: Prefix, route: PeerRoute | undefined): void {
    const key = prefixKey(prefix);
    const old = this.#announced.get(key);
    const subject = route ?? old;
    if (!subject || isDeepStrictEqual(old, route)) return;
    if (route) this.#announced.set(key, route);
    else this.#announced.delete(key);
    this.#unsent.set(key, buildPeerPath(this.#options.asn, subject, !route));
    this.#controller.wake();
  }

  /** The session lasts as long as the socket, whose `error` event the caller must handle. */
  async open(asn: number, listener: SessionListener): Promise<Socket> {
    await this.#started;
    return this.#sessions.open(asn, {
      onEstablished: () => listener.onEstablished(),
      onPath(path) {
        const route = parsePeerPath(path);
        if (route) listener.onRoute(route, path.isWithdraw);
      },
    });
  }

  async stop(): Promise<void> {
    await Promise.all([this.#daemon.stop(), this.#controller.stop()]);
  }

  async #start(): Promise<void> {
    await this.#sessions.start();
    await this.#daemon.importOnlyOwnRoutes();
    this.#controller.start();
  }

  async #flush(): Promise<void> {
    const paths = [...this.#unsent.values()];
    this.#unsent.clear();
    while (paths.length > 0) await this.#daemon.send(paths.splice(0, PATHS_PER_MESSAGE));
  }
}
