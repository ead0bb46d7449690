import type { Millis } from "./timers.ts";

/** A token bucket that holds one second's worth. */
export class RateLimit {
  readonly #perSecond: number;
  #tokens: number;
  #filledAt: Millis = 0;

  constructor(perSecond: number) {
    this.#perSecond = perSecond;
    this.#tokens = perSecond;
  }

  has(now: Millis): boolean {
    this.#tokens = Math.min(
      this.#perSecond,
      this.#tokens + ((now - this.#filledAt) * this.#perSecond) / 1000,
    );
    this.#filledAt = now;
    return this.#tokens >= 1;
  }

  take(now: Millis): boolean {
    if (!this.has(now)) return false;
    this.#tokens--;
    return true;
  }
}
