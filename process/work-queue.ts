export interface WorkQueueOptions {
  /** How many keys may be worked on at once. One key never is. */
  readonly concurrency: number;
  /** Must be safe to repeat: a rejection brings the key back, later each time. */
  readonly work: (key: string) => Promise<void>;
}

export const FIRST_RETRY_MS = 100;
export const MAX_RETRY_MS = 10_000;

/** Keys that need a look. It holds each key once, so it is bounded by the number of objects. */
export class WorkQueue {
  readonly #options: WorkQueueOptions;
  readonly #waiting = new Set<string>();
  readonly #running = new Map<string, Promise<void>>();
  readonly #delayed = new Map<string, { readonly dueAt: number; readonly timer: NodeJS.Timeout }>();
  readonly #failures = new Map<string, number>();
  #state: "new" | "started" | "stopped" = "new";

  constructor(options: WorkQueueOptions) {
    this.#options = options;
  }

  get depth(): number {
    return this.#waiting.size;
  }

  add(key: string): void {
    this.#waiting.add(key);
    // Not at once: every handler of the change that caused this should see it first.
    queueMicrotask(() => this.#dispatch());
  }

  /** The earliest request wins, so a stream of them yields one run for each delay. */
  addAfter(key: string, delayMs: number): void {
    const dueAt = performance.now() + delayMs;
    const pending = this.#delayed.get(key);
    if (this.#state === "stopped" || (pending && pending.dueAt <= dueAt)) return;
    clearTimeout(pending?.timer);
    const timer = setTimeout(() => {
      this.#delayed.delete(key);
      this.add(key);
    }, delayMs);
    this.#delayed.set(key, { dueAt, timer });
  }

  /** Keys added before this wait for it. */
  start(): void {
    if (this.#state === "new") this.#state = "started";
    this.#dispatch();
  }

  /** Drops what waits, and resolves when the work under way has ended. */
  async stop(): Promise<void> {
    this.#state = "stopped";
    for (const { timer } of this.#delayed.values()) clearTimeout(timer);
    await Promise.all(this.#running.values());
  }

  #dispatch(): void {
    for (const key of this.#waiting) {
      if (this.#state !== "started" || this.#running.size >= this.#options.concurrency) return;
      if (this.#running.has(key)) continue;
      this.#waiting.delete(key);
      const run = this.#attempt(key).then(() => {
        this.#running.delete(key);
        this.#dispatch();
      });
      this.#running.set(key, run);
    }
  }

  async #attempt(key: string): Promise<void> {
    try {
      await this.#options.work(key);
      this.#failures.delete(key);
    } catch {
      const failures = this.#failures.get(key) ?? 0;
      this.#failures.set(key, failures + 1);
      this.addAfter(key, Math.min(FIRST_RETRY_MS * 2 ** failures, MAX_RETRY_MS));
    }
  }
}
