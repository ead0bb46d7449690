import type { Millis } from "../core/timers.ts";
import { monotonicMillis } from "../datapath/clock.ts";

/** Wakes a state machine when its next timer is due, or sooner. */
export class Alarm {
  readonly #ring: () => void;
  #next: { readonly at: Millis; readonly timer: NodeJS.Timeout } | undefined;
  #stopped = false;

  constructor(ring: () => void) {
    this.#ring = ring;
  }

  set(at: Millis | undefined): void {
    if (at === undefined || this.#stopped || (this.#next && this.#next.at <= at)) return;
    clearTimeout(this.#next?.timer);
    const ring = (): void => {
      this.#next = undefined;
      this.#ring();
    };
    this.#next = { at, timer: setTimeout(ring, Math.max(1, Math.ceil(at - monotonicMillis()))) };
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#next?.timer);
  }
}
