import type { Logger } from "pino";
import { formatAddress } from "../wire/ip/address.ts";
import type { Connection } from "./connections.ts";
import type { Path } from "./gobgp/generated/messages.js";
import { type LoopbackSessions, OPEN_TIMEOUT_MS } from "./gobgp/loopback-sessions.ts";
import { asnOf } from "./peering.ts";

export interface SessionEvents {
  /** Every path of every established peer, not only the best. */
  onPath?(peerId: number, path: Path): void;
  /** A new session has taken over from the peer's established one, which is the caller's to close. */
  onReplaced?(peerId: number, old: Connection): void;
  onDown?(peerId: number): void;
}

/**
 * Sessions holds one daemon's BGP sessions with Servers or Relays. Each lasts as long as the connection that
 * carries it.
 */
export class Sessions {
  readonly #loopback: LoopbackSessions;
  readonly #events: SessionEvents;
  readonly #log: Logger;
  readonly #open = new Set<Connection>();
  /** For each peer, the connection whose session was established last. */
  readonly #current = new Map<number, Connection>();

  constructor(loopback: LoopbackSessions, events: SessionEvents, log: Logger) {
    this.#loopback = loopback;
    this.#events = events;
    this.#log = log;
  }

  established(): number[] {
    return [...this.#current.keys()];
  }

  current(peerId: number): Connection | undefined {
    return this.#current.get(peerId);
  }

  /** Runs BGP over the connection. Resolves with whether the session came up. */
  carry(connection: Connection): Promise<boolean> {
    const { peering, socket } = connection;
    const { promise, resolve } = Promise.withResolvers<boolean>();
    const timer = setTimeout(() => socket.destroy(), OPEN_TIMEOUT_MS);
    this.#open.add(connection);
    socket.once("close", () => {
      clearTimeout(timer);
      this.#end(connection);
      resolve(false);
    });
    const opening = this.#loopback.open(asnOf(peering.id), {
      onEstablished: () => {
        if (socket.destroyed) return;
        clearTimeout(timer);
        this.#establish(connection);
        resolve(true);
      },
      onPath: (path) => this.current(peering.id) === connection && this.#events.onPath?.(peering.id, path),
    });
    opening.then(
      (local) => {
        local.on("error", () => {}).once("close", () => socket.destroy());
        if (socket.destroyed) return void local.destroy();
        socket.once("close", () => local.destroy());
        socket.pipe(local).pipe(socket);
      },
      () => socket.destroy(),
    );
    return promise;
  }

  /** Ends the sessions that match, at once. */
  close(matches: (connection: Connection) => boolean): void {
    for (const connection of this.#open) if (matches(connection)) this.#end(connection);
  }

  #establish(connection: Connection): void {
    const { id } = connection.peering;
    const old = this.#current.get(id);
    this.#current.set(id, connection);
    this.#report(connection, old ? "replaced" : "up");
    if (old) this.#events.onReplaced?.(id, old);
  }

  #end(connection: Connection): void {
    const { id } = connection.peering;
    connection.socket.destroy();
    this.#open.delete(connection);
    if (this.#current.get(id) !== connection) return;
    this.#current.delete(id);
    this.#report(connection, "down");
    this.#events.onDown?.(id);
  }

  #report({ peering: { id, remote, plain } }: Connection, event: string): void {
    this.#log.info({ peer: id, address: formatAddress(remote), tls: !plain }, `BGP session ${event}`);
  }
}
