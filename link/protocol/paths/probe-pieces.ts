/** This collects the pieces of the form probes that arrive on one path. */
import { RateLimit } from "../../core/rate-limit.ts";
import type { Millis } from "../../core/timers.ts";
import type { ProbePiece } from "../../wire/encap/form-probe.ts";

/** Ours. Past it, the oldest probe is forgotten. */
const MAX_INCOMPLETE = 8;
const ANSWERS_PER_SECOND = 64;

export class ProbePieces {
  /** By nonce, a mask of the pieces that have come. */
  readonly #incomplete = new Map<string, number>();
  readonly #answers = new RateLimit(ANSWERS_PER_SECOND);

  /** Returns whether its probe is now to be answered. */
  add(now: Millis, { nonce, index, count }: ProbePiece): boolean {
    const key = nonce.toString("hex");
    const mask = (this.#incomplete.get(key) ?? 0) | (1 << index);
    this.#incomplete.delete(key);
    if (mask === (1 << count) - 1) return this.#answers.take(now);
    this.#incomplete.set(key, mask);
    if (this.#incomplete.size > MAX_INCOMPLETE)
      this.#incomplete.delete(this.#incomplete.keys().next().value as string);
    return false;
  }
}
