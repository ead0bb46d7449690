import type { Millis } from "../../core/timers.ts";

/** A set that forgets. It keeps a key for between one and two lifetimes, or less if it would outgrow its limit. */
export class RecentKeys {
  readonly #lifetimeMs: number;
  readonly #maxKeys: number;
  #newer = new Set<string>();
  #older = new Set<string>();
  #turnedAt: Millis = -Infinity;

  constructor(lifetimeMs: number, maxKeys: number) {
    this.#lifetimeMs = lifetimeMs;
    this.#maxKeys = maxKeys;
  }

  has(now: Millis, key: string): boolean {
    this.#turn(now);
    return this.#newer.has(key) || this.#older.has(key);
  }

  /** Returns false if it was there. */
  add(now: Millis, key: string): boolean {
    if (this.has(now, key)) return false;
    this.#newer.add(key);
    return true;
  }

  #turn(now: Millis): void {
    const age = now - this.#turnedAt;
    if (age < this.#lifetimeMs && 2 * this.#newer.size < this.#maxKeys) return;
    this.#older = age < 2 * this.#lifetimeMs ? this.#newer : new Set();
    this.#newer = new Set();
    this.#turnedAt = now;
  }
}
