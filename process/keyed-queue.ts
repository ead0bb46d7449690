export interface QueueLimits {
  /** Who a refusal says is busy, such as "the Server". */
  readonly owner: string;
  readonly running: number;
  readonly waiting: number;
  /** A task that has waited longer is dropped: whoever asked has given up, or asked again. */
  readonly waitMs: number;
}

const UNLIMITED: QueueLimits = { owner: "", running: Infinity, waiting: Infinity, waitMs: Infinity };

/**
 * A KeyedQueue runs the tasks of one key in turn, and those of different keys side by side. It is for requests,
 * whose callers wait for a result. Work that nobody waits for belongs in a Controller.
 */
export class KeyedQueue {
  readonly #limits: QueueLimits;
  readonly #lastByKey = new Map<string, Promise<void>>();
  readonly #wantingSlot: (() => void)[] = [];
  #running = 0;
  #admitted = 0;

  constructor(limits: QueueLimits = UNLIMITED) {
    this.#limits = limits;
  }

  /** Rejects without running the task if a limit is passed. */
  async run<Result>(key: string, task: () => Promise<Result>): Promise<Result> {
    const { owner, running, waiting, waitMs } = this.#limits;
    if (this.#admitted >= running + waiting)
      throw new Error(`${owner} is busy: ${waiting} requests are waiting`);
    this.#admitted++;
    const deadline = performance.now() + waitMs;
    const before = this.#lastByKey.get(key);
    const turn = Promise.withResolvers<void>();
    this.#lastByKey.set(key, turn.promise);
    await before;
    await this.#takeSlot();
    try {
      if (performance.now() > deadline)
        throw new Error(`${owner} is busy: the request waited over ${waitMs} ms`);
      return await task();
    } finally {
      this.#admitted--;
      if (this.#lastByKey.get(key) === turn.promise) this.#lastByKey.delete(key);
      turn.resolve();
      this.#passSlot();
    }
  }

  /** Resolves once all that is queued now has ended. */
  async drained(): Promise<void> {
    await Promise.all(this.#lastByKey.values());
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
