/** Checks the 32-bit sequence numbers, which wrap around, that GRE and SEAL put on their packets. */
import { SlidingWindow, WINDOW } from "../core/sliding-window.ts";
import type { Millis } from "../core/timers.ts";

/** Ours: an error is believed if it is about one of this many last packets. */
const RECENT = 65_536;

export function wasSentLately(number: number, last: number): boolean {
  return (last - number) >>> 0 < RECENT;
}

export class SequenceWindow {
  readonly #memoryMs: number;
  readonly #taken = new SlidingWindow();
  #highest = 0;
  #takenAt: Millis = -Infinity;

  /** When it has taken nothing for `memoryMs`, it takes any number: the sender may have started again. */
  constructor(memoryMs: number) {
    this.#memoryMs = memoryMs;
  }

  /** Returns false for a number that has been taken, or is too old to tell. */
  take(now: Millis, number: number): boolean {
    const age = now - this.#takenAt > this.#memoryMs ? -WINDOW : (this.#highest - number) | 0;
    if (!this.#taken.isNew(age)) return false;
    this.#taken.take(age);
    if (age < 0) this.#highest = number;
    this.#takenAt = now;
    return true;
  }
}
