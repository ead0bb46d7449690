/** A replay window records which of a sender's last sequence numbers have been seen, in constant space: RFC 4303 §3.4.3. */

/** Ours: by how many packets one may be overtaken, as on a slower underlay. */
export const WINDOW = 1024;

/** It knows a number only by its age: how far it is behind the highest. A new highest has a negative age. */
export class SlidingWindow {
  /** Bit n is set if the number of age n has been taken. */
  #taken = 0n;

  /** False also for one that is too old to tell. */
  isNew(age: number): boolean {
    return age < 0 || (age < WINDOW && ((this.#taken >> BigInt(age)) & 1n) === 0n);
  }

  take(age: number): void {
    if (age < 0) this.#taken = BigInt.asUintN(WINDOW, this.#taken << BigInt(Math.min(-age, WINDOW)));
    this.#taken |= 1n << BigInt(Math.max(0, age));
  }
}
