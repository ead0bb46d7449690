/** A form that has failed on a path is not tried there again for a while, which grows while it keeps failing. */
import { type Via, viaKey } from "../../core/datagram.ts";
import type { Millis } from "../../core/timers.ts";
import type { Form } from "../../wire/encap/config.ts";
import type { Family } from "../../wire/ip/address.ts";

/** Ours. Where only data is lost, no probe can tell that the fault has passed, and each try costs pods some packets. */
const HOLDS = {
  probes: { firstMs: 1_000, growth: 2, longestMs: 300_000 },
  data: { firstMs: 60_000, growth: 4, longestMs: 3_600_000 },
} as const;
const FORGOTTEN_AFTER_MS = 600_000;
/** Ours. Past it, the oldest is forgotten. */
const MAX_HOLDS = 16_384;

export interface Hold {
  /** What was lost. */
  readonly cause: keyof typeof HOLDS;
  readonly lengthMs: number;
  readonly until: Millis;
}

/** Holds outlast a neighbor's entry, so that each new conversation does not meet the same fault. */
export class FormHolds {
  readonly #holds = new Map<string, Hold>();

  /** Nothing if the form may be tried. */
  find(now: Millis, via: Via, form: Form, family: Family): Hold | undefined {
    const hold = this.#holds.size > 0 ? this.#holds.get(keyOf(via, form, family)) : undefined;
    return hold && hold.until > now ? hold : undefined;
  }

  add(now: Millis, via: Via, form: Form, family: Family, cause: Hold["cause"]): Hold {
    const key = keyOf(via, form, family);
    const { firstMs, growth, longestMs } = HOLDS[cause];
    const last = this.#holds.get(key);
    const isRepeated = last?.cause === cause && now - last.until < FORGOTTEN_AFTER_MS;
    const lengthMs = isRepeated ? Math.min(growth * last.lengthMs, longestMs) : firstMs;
    const hold = { cause, lengthMs, until: now + lengthMs };
    this.#holds.delete(key);
    this.#holds.set(key, hold);
    if (this.#holds.size > MAX_HOLDS) this.#holds.delete(this.#holds.keys().next().value as string);
    return hold;
  }

  clear(): void {
    this.#holds.clear();
  }
}

function keyOf(via: Via, form: Form, family: Family): string {
  return `${viaKey(via)} ${form} ${family}`;
}
