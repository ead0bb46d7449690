import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import type { LinkKeys } from "../trust/link-trust.ts";
import { type Connection, dialRelay } from "./connections.ts";
import type { Peering } from "./peering.ts";
import type { Sessions } from "./sessions.ts";

const REDIAL_DELAY_MS = 500;

export interface DialerOptions {
  readonly sessions: Sessions;
  /** Aborted when the sessions' daemon is lost. */
  readonly signal: AbortSignal;
  readonly log: Logger;
  /** `dial` should be called again. */
  wake(): void;
}

/**
 * The RelayDialer keeps a Server connected to each Relay. When the link's key changes, it opens a second session
 * beside the first, so that the Relay keeps its routes when the old key is retired.
 */
export class RelayDialer {
  readonly #options: DialerOptions;
  readonly #dialling = new Set<number>();
  /** The key that we proved on each connection. */
  readonly #ownKeys = new WeakMap<Connection, string>();
  /** For each Relay, the cause of failure that was logged last. */
  readonly #failures = new Map<number, string>();

  constructor(options: DialerOptions) {
    this.#options = options;
  }

  dial(plan: ReadonlyMap<number, Peering>, keys: LinkKeys): void {
    for (const id of this.#failures.keys()) if (!plan.has(id)) this.#failures.delete(id);
    for (const [id, peering] of plan) {
      if (peering.dialPort === undefined || this.#dialling.has(id) || this.#isUpToDate(id, keys)) continue;
      void this.#attempt(peering, peering.dialPort, keys);
    }
  }

  #isUpToDate(id: number, keys: LinkKeys): boolean {
    const current = this.#options.sessions.current(id);
    const signing = keys.own.publicKey.text;
    return current !== undefined && (current.peering.plain || this.#hasKeys(current, signing, signing));
  }

  #hasKeys(connection: Connection, own: string, peer: string | undefined): boolean {
    return this.#ownKeys.get(connection) === own && connection.peerKey === peer;
  }

  async #attempt(peering: Peering, port: number, keys: LinkKeys): Promise<void> {
    const { log, wake } = this.#options;
    const { id } = peering;
    this.#dialling.add(id);
    try {
      await this.#connect(peering, port, keys);
      this.#failures.delete(id);
    } catch (error) {
      const cause = (error as Error).message;
      if (this.#failures.get(id) !== cause) log.info({ peer: id, cause }, "no BGP session with a Relay");
      this.#failures.set(id, cause);
    }
    // The plan or the keys may have changed meanwhile.
    wake();
    await sleep(REDIAL_DELAY_MS, undefined, { ref: false });
    this.#dialling.delete(id);
    wake();
  }

  async #connect(peering: Peering, port: number, keys: LinkKeys): Promise<void> {
    const { sessions, signal } = this.#options;
    const connection = await dialRelay(peering, port, keys, signal);
    const own = keys.own.publicKey.text;
    const current = sessions.current(peering.id);
    // A Relay that has yet to change its key would only repeat the session that we have.
    if (current && this.#hasKeys(current, own, connection.peerKey)) return void connection.socket.destroy();
    this.#ownKeys.set(connection, own);
    if (!(await sessions.carry(connection)))
      throw new Error(
        "the connection ended before BGP came up; the Relay may not know this Server or its key",
      );
  }
}
