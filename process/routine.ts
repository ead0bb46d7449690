import { messageOf } from "../kube/client/errors.ts";
import type { Logger } from "./log.ts";

/** A level-triggered task: it runs at an interval, sooner when woken, and never twice at once. */
export class Routine {
  readonly #task: () => unknown;
  readonly #log: Logger;
  readonly #timer: NodeJS.Timeout;
  #running: Promise<void> | undefined;
  #woken = false;
  #stopped = false;
  #failure: string | undefined;

  constructor(name: string, intervalMs: number, log: Logger, task: () => unknown) {
    this.#task = task;
    this.#log = log.child({ routine: name });
    this.#timer = setInterval(() => this.wake(), intervalMs);
  }

  /** Why the last run failed, if it did. */
  get failure(): string | undefined {
    return this.#failure;
  }

  wake(): void {
    this.#woken = true;
    this.#running ??= this.#run();
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    clearInterval(this.#timer);
    await this.#running;
  }

  async #run(): Promise<void> {
    do {
      // Lets a burst of wakes share one run.
      await new Promise(setImmediate);
      this.#woken = false;
      if (!this.#stopped) await this.#attempt();
    } while (this.#woken);
    this.#running = undefined;
  }

  async #attempt(): Promise<void> {
    try {
      await this.#task();
      this.#failure = undefined;
    } catch (error) {
      const failure = messageOf(error);
      if (failure !== this.#failure) this.#log.warn({ failure }, "failed; will try again");
      this.#failure = failure;
    }
  }
}
