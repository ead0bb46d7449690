/** A DTLS channel keeps the association with one peer, under a shared key. Whichever end has something to send begins it. */

import type { Clock } from "../../core/steps.ts";
import type { Millis, Timer } from "../../core/timers.ts";
import { type DtlsEngine, isDataRecord, randomOfHello } from "../../wire/encap/dtls.ts";
import type { FormatOptions } from "../context.ts";

// Ours.
const HANDSHAKE = { tickMs: 250, limitMs: 5_000, gapMs: 250 } as const;

interface Association {
  readonly engine: DtlsEngine;
  readonly port: number;
  readonly begunAt: Millis;
  /** The random of the ClientHello, if the peer began it. */
  readonly random?: Buffer;
}

export class DtlsChannel {
  readonly #clock: Clock;
  readonly #options: FormatOptions;
  readonly #port: number;
  readonly #transmit: (datagram: Buffer, port: number) => void;
  #current: Association | undefined;
  /** It replaces the current one only once the peer has proven the key (RFC 6347 §4.2.8). */
  #pending: Association | undefined;
  #timer: Timer | undefined;

  /** `port` is the peer's, for a handshake that we begin. `transmit` sends a datagram of the handshake. */
  constructor(options: FormatOptions, port: number, transmit: (datagram: Buffer, port: number) => void) {
    this.#clock = options.context;
    this.#options = options;
    this.#port = port;
    this.#transmit = transmit;
  }

  /** With no association yet, it counts a drop and begins one. */
  protect(data: Buffer): { readonly record: Buffer; readonly port: number } | undefined {
    const current = this.#current;
    current?.engine.send(data);
    const [record] = current?.engine.take() ?? [];
    if (current && record) return { record, port: current.port };
    this.renew();
    return void this.#clock.drop("no_session");
  }

  renew(): void {
    if (!this.#pending) this.#begin("client", this.#port);
  }

  receive(datagram: Buffer, port: number): Buffer[] {
    const random = randomOfHello(datagram);
    if (random && !this.#answers(random, port)) return [];
    const isData = isDataRecord(datagram);
    const order = isData ? [this.#current, this.#pending] : [this.#pending, this.#current];
    const association = order.find((each) => each?.port === port);
    const data = association ? this.#advance(association, datagram) : [];
    // The peer has an association that we have lost.
    if (isData && !this.#current) this.renew();
    // DTLS does not say whether a record was forged or had come before.
    if (!association || (isData && data.length === 0))
      this.#clock.drop(association ? "bad_signature" : "no_session");
    return data;
  }

  close(): void {
    this.#timer?.cancel();
    this.#current = this.#pending = undefined;
  }

  /** Makes ready for a ClientHello, unless it is to be ignored. */
  #answers(random: Buffer, port: number): boolean {
    const pending = this.#pending;
    if (pending?.random?.equals(random)) return true;
    if (this.#current?.random?.equals(random)) return false;
    // If both ends begin a handshake at once, that of the lower address goes on.
    const { local, via } = this.#options;
    if (pending && !pending.random && pending.port === port && local < via.peer.address) {
      // It is listening now, which it may not have been when we began.
      if (this.#clock.now - pending.begunAt >= HANDSHAKE.gapMs) this.#begin("client", port);
      return false;
    }
    if (pending?.random && this.#clock.now - pending.begunAt < HANDSHAKE.gapMs) return false;
    this.#begin("server", port, Buffer.from(random));
    return true;
  }

  #begin(role: "client" | "server", port: number, random?: Buffer): void {
    const { config, context } = this.#options;
    const engine = config.secret && context.environment.openDtls?.(config.secret, role);
    this.#pending = engine && { engine, port, begunAt: this.#clock.now, random };
    this.#tick();
  }

  #tick(): void {
    const pending = this.#pending;
    this.#timer?.cancel();
    if (!pending) return;
    if (this.#clock.now - pending.begunAt >= HANDSHAKE.limitMs) this.#pending = undefined;
    else this.#advance(pending);
    this.#timer = this.#clock.after(HANDSHAKE.tickMs, () => this.#tick());
  }

  #advance(association: Association, datagram?: Buffer): Buffer[] {
    const { engine, port } = association;
    const data = engine.receive(datagram);
    for (const answer of engine.take()) this.#transmit(answer, port);
    if (!data && association === this.#current) this.#current = undefined;
    // One that has failed stays pending until its time is up, which paces the next.
    if (data && association === this.#pending && engine.isReady)
      [this.#current, this.#pending] = [association, undefined];
    return data ?? [];
  }
}
