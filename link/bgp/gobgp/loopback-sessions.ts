/**
 * GoBGP speaks only plain TCP. So a daemon listens on loopback, and each of its sessions is a connection that we
 * make to it. The caller carries that connection's bytes to the other speaker, over TLS.
 */
import { randomInt } from "node:crypto";
import { connect, type Socket } from "node:net";
import { FAMILIES } from "../../wire/ip/address.ts";
import { type DaemonEvent, METHODS, peerSettings } from "./api.ts";
import type { Daemon } from "./daemon.ts";
import { type Path, PeerStateSessionState } from "./generated/messages.js";

/** The caller must end a session that is not established by then. GoBGP would wait four minutes for an OPEN. */
export const OPEN_TIMEOUT_MS = 15_000;
const TIMER_SECONDS = { holdTime: 9, keepaliveInterval: 2 };

export interface LoopbackOptions {
  readonly asn: number;
  readonly routerId: string;
  /** Each daemon listens at a loopback address of its own, so all the daemons of a link share one port. */
  readonly port: number;
  /** False if no listener wants paths. */
  readonly routes?: boolean;
}

export interface PathListener {
  onEstablished(): void;
  onPath(path: Path): void;
}

interface Session {
  readonly listener: PathListener;
  readonly listening: PromiseWithResolvers<void>;
}

export class LoopbackSessions {
  readonly #daemon: Daemon;
  readonly #options: LoopbackOptions;
  readonly #host = randomLoopbackAddress();
  /** By the loopback address that we connect from. */
  readonly #sessions = new Map<string, Session>();

  constructor(daemon: Daemon, options: LoopbackOptions) {
    this.#daemon = daemon;
    this.#options = options;
    daemon.failed.addEventListener("abort", () => {
      for (const { listening } of this.#sessions.values()) listening.resolve();
    });
  }

  /** Starts BGP in the daemon. Rejects if the port is taken. */
  async start(): Promise<void> {
    const { asn, routerId, port, routes } = this.#options;
    await this.#daemon.call(METHODS.startBgp, {
      global: { asn, routerId, listenPort: port, listenAddresses: [this.#host] },
    });
    await this.#daemon.watch((event) => this.#observe(event), { routes });
  }

  /** The session lasts as long as the socket, whose `error` event the caller must handle. */
  async open(asn: number, listener: PathListener): Promise<Socket> {
    const address = randomLoopbackAddress();
    if (this.#sessions.has(address)) return this.open(asn, listener);
    const listening = Promise.withResolvers<void>();
    this.#sessions.set(address, { listener, listening });
    const settings = { transport: { passiveMode: true }, ...peerSettings(FAMILIES, TIMER_SECONDS) };
    await this.#daemon.call(METHODS.addPeer, {
      peer: { conf: { neighborAddress: address, peerAsn: asn }, ...settings },
    });
    await listening.promise;
    this.#daemon.failed.throwIfAborted();
    const ends = { host: this.#host, port: this.#options.port, localAddress: address };
    return connect({ ...ends, noDelay: true }).once("close", () => {
      this.#sessions.delete(address);
      // A failure is the daemon's end, which `Daemon.failed` reports.
      this.#daemon.call(METHODS.deletePeer, { address }).catch(() => {});
    });
  }

  #observe({ session, paths }: DaemonEvent): void {
    const known = session && this.#sessions.get(session.address);
    // Until the peer is active, the daemon would close our connection.
    if (session?.state === PeerStateSessionState.SESSION_STATE_ACTIVE) known?.listening.resolve();
    if (session?.state === PeerStateSessionState.SESSION_STATE_ESTABLISHED) known?.listener.onEstablished();
    for (const path of paths) this.#sessions.get(path.neighborIp)?.listener.onPath(path);
  }
}

/** Random, so that another process of the node cannot take a session's place. A pod cannot send from loopback. */
function randomLoopbackAddress(): string {
  return `127.${randomInt(1, 255)}.${randomInt(256)}.${randomInt(1, 255)}`;
}
