/** Flap damping says how long to hold off after each of a run of flaps (draft-templin-aerolink-55 §3.7). The figures are ours. */
import type { Millis } from "./timers.ts";

/** One or two restarts do not count as flapping. */
const FREE_FLAPS = 2;
const HOLD_MS = { first: 5_000, longest: 30_000 } as const;
const FORGOTTEN_AFTER_MS = 120_000;
/** All that happens within this is one flap. */
const ONE_FLAP_MS = 1_000;

export class Damping<Key> {
  /** The key that flapped most recently comes last. */
  readonly #runs = new Map<Key, { readonly count: number; readonly at: Millis }>();

  note(now: Millis, key: Key): void {
    for (const [old, { at }] of this.#runs) {
      if (now - at < FORGOTTEN_AFTER_MS) break;
      this.#runs.delete(old);
    }
    const run = this.#runs.get(key);
    if (run && now - run.at < ONE_FLAP_MS) return;
    this.#runs.delete(key);
    this.#runs.set(key, { count: (run?.count ?? 0) + 1, at: now });
  }

  holdMs(key: Key): number {
    const excess = (this.#runs.get(key)?.count ?? 0) - FREE_FLAPS;
    return excess > 0 ? Math.min(HOLD_MS.longest, HOLD_MS.first * 2 ** (excess - 1)) : 0;
  }
}
