/** 32-bit numbers that go round, as GRE and SEAL put on their packets. */
import type { Millis } from "../timers.ts";

/** Ours: by how many packets one may be overtaken. */
const WINDOW = 1024;
/** Ours: an error is believed if it is about one of this many last packets. */
const RECENT = 65_536;

export function wasSentLately(number: number, last: number): boolean {
  return (last - number) >>> 0 < RECENT;
}

/** Which numbers have been taken, after RFC 4303 §3.4.3. */
export class SequenceWindow {
  readonly #memoryMs: number;
  #highest = 0;
  /** Bit n is set if `highest - n` has been taken. */
  #taken = 0n;
  #takenAt: Millis = -Infinity;

  /** When it has taken nothing for `memoryMs`, it takes any number: the sender may have started again. */
  constructor(memoryMs: number) {
    this.#memoryMs = memoryMs;
  }

  /** Returns false for a number that has been taken, or is too old to tell. */
  take(now: Millis, number: number): boolean {
    const advance = now - this.#takenAt > this.#memoryMs ? WINDOW : (number - this.#highest) | 0;
    if (advance > 0) {
      this.#taken = BigInt.asUintN(WINDOW, this.#taken << BigInt(Math.min(advance, WINDOW)));
      this.#highest = number;
    }
    const age = Math.max(0, -advance);
    if (age >= WINDOW || (this.#taken >> BigInt(age)) & 1n) return false;
    this.#taken |= 1n << BigInt(age);
    this.#takenAt = now;
    return true;
  }
}
