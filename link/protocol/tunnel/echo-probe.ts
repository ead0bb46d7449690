/** Echoes through a tunnel, and the circuit breaker of RFC 7510 §5, which judges by their loss. */

import { MAX_RETRY } from "../../core/constants.ts";
import type { Clock } from "../../core/steps.ts";
import type { Millis } from "../../core/timers.ts";
import type { HealthCheck } from "../../wire/encap/tunnel-plan.ts";
import { buildEchoRequest } from "../../wire/ip/icmp-message.ts";

export type HealthState = "probing" | "up" | "down" | "tripped";

/** Ours: the breaker judges this many echoes at a time. */
const JUDGED_ECHOES = 20;
const TOKEN_BYTES = 8;

export interface HealthOwner {
  randomBytes(count: number): Buffer;
  send(packet: Buffer): void;
  /** Called for each further round of silence. */
  onSilence(): void;
}

export class Health {
  readonly #clock: Clock;
  readonly #check: HealthCheck;
  readonly #owner: HealthOwner;
  /** The newest first. */
  #echoes: { readonly token: Buffer; answered: boolean }[] = [];
  #state: Exclude<HealthState, "tripped"> = "probing";
  #sent = 0;
  #silentRounds = 0;
  #trippedUntil: Millis = -Infinity;

  constructor(clock: Clock, check: HealthCheck, owner: HealthOwner) {
    this.#clock = clock;
    this.#check = check;
    this.#owner = owner;
    this.#round();
  }

  get state(): HealthState {
    return this.#clock.now < this.#trippedUntil ? "tripped" : this.#state;
  }

  hear(data: Buffer): void {
    const echo = this.#echoes.find(({ token }) => token.equals(data));
    if (!echo) return;
    echo.answered = true;
    this.#silentRounds = 0;
    // What was lost while the far end was away is no sign of congestion.
    if (this.#state !== "up") this.#echoes = [];
    this.#state = "up";
  }

  #round(): void {
    const { source, destination, intervalMs } = this.#check;
    if (this.#silentRounds++ >= MAX_RETRY) {
      this.#state = "down";
      this.#owner.onSilence();
    }
    this.#judge();
    const token = this.#owner.randomBytes(TOKEN_BYTES);
    this.#echoes = [{ token, answered: false }, ...this.#echoes].slice(0, JUDGED_ECHOES);
    this.#owner.send(buildEchoRequest(source, destination, this.#sent++, token));
    this.#clock.after(intervalMs, () => this.#round());
  }

  #judge(): void {
    const breaker = this.#check.circuitBreaker;
    const lost = this.#echoes.filter(({ answered }) => !answered).length;
    if (!breaker || this.state !== "up" || 100 * lost <= breaker.lossPercent * JUDGED_ECHOES) return;
    this.#trippedUntil = this.#clock.now + 1000 * breaker.holdSeconds;
    this.#echoes = [];
  }
}
