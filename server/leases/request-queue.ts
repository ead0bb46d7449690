export interface QueueLimits {
  readonly running: number;
  readonly waiting: number;
  /** A task that has waited longer is dropped: whoever asked has given up, or asked again. */
  readonly waitMs: number;
}

/** Runs a bounded number of tasks at once, and those with the same key one after another. */
export class RequestQueue {
  readonly #limits: QueueLimits;
  readonly #lastByKey = new Map<string, Promise<void>>();
  readonly #wantingSlot: (() => void)[] = [];
  #running = 0;
  #admitted = 0;

  constructor(limits: QueueLimits) {
    this.#limits = limits;
  }

  /** Rejects without running the task if a limit is passed. */
  async run<Result>(key: string, task: () => Promise<Result>): Promise<Result> {
    const { running, waiting, waitMs } = this.#limits;
    if (this.#admitted >= running + waiting)
      throw new Error(`the Server is busy: ${waiting} requests are waiting`);
    this.#admitted++;
    const deadline = performance.now() + waitMs;
    const before = this.#lastByKey.get(key);
    const turn = Promise.withResolvers<void>();
    this.#lastByKey.set(key, turn.promise);
    await before;
    await this.#takeSlot();
    try {
      if (performance.now() > deadline)
        throw new Error(`the Server is busy: the request waited over ${waitMs} ms`);
      return await task();
    } finally {
      this.#admitted--;
      if (this.#lastByKey.get(key) === turn.promise) this.#lastByKey.delete(key);
      turn.resolve();
      this.#passSlot();
    }
  }

  async #takeSlot(): Promise<void> {
    if (this.#running < this.#limits.running) this.#running++;
    else await new Promise<void>((resolve) => this.#wantingSlot.push(resolve));
  }

  #passSlot(): void {
    const next = this.#wantingSlot.shift();
    if (next) next();
    else this.#running--;
  }
}
