export interface RoundTiming {
  readonly intervalMs: number;
  /** From a wake to its round. It lets a burst of changes end, so that they share one. */
  readonly settleMs: number;
}

/** Calls `round` at an interval, and soon after each wake. */
export class Rounds {
  readonly #settleMs: number;
  readonly #round: () => void;
  readonly #interval: NodeJS.Timeout;
  #pending: NodeJS.Timeout | undefined;
  #stopped = false;

  constructor({ intervalMs, settleMs }: RoundTiming, round: () => void) {
    this.#settleMs = settleMs;
    this.#round = round;
    this.#interval = setInterval(() => this.wake(), intervalMs);
  }

  wake(): void {
    if (this.#stopped) return;
    this.#pending ??= setTimeout(() => {
      this.#pending = undefined;
      this.#round();
    }, this.#settleMs);
  }

  /** No round follows, whatever wakes it. */
  stop(): void {
    this.#stopped = true;
    clearInterval(this.#interval);
    clearTimeout(this.#pending);
  }
}
