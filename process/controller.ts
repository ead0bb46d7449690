/**
 * Controller is the one type for background work, in every program.
 *
 * A controller brings something to its wanted state, from the present state alone. Events only say where to
 * look: they call `wake`, and any number of wakes for a key share one run. A run that fails is repeated, later
 * each time. A controller that looks after one thing, and not a set of objects, leaves the key out.
 */
import { Counter, Gauge, type Registry } from "prom-client";
import { messageOf } from "./errors.ts";
import { repeat } from "./intervals.ts";
import type { Logger } from "./log.ts";

/** Where a program's controllers report. */
export interface Telemetry {
  readonly log: Logger;
  /** Unset in a program that serves no metrics. */
  readonly registry?: Registry;
}

export interface ControllerOptions {
  /** Its label in the log and the metrics. */
  readonly name: string;
  /** Must be safe to repeat. Two runs for one key never overlap. */
  readonly reconcile: (key: string) => unknown;
  /** How many keys may run at once. Default: 1. */
  readonly concurrency?: number;
  /** Wakes it this often, for changes that nothing announces. */
  readonly intervalMs?: number;
  /**
   * Spares a process at rest the runs that would find nothing. While `when` holds and no run has failed, the interval
   * is this longer one. `when` is asked at each of the shorter, and so must cost little.
   */
  readonly idle?: { readonly when: () => boolean; readonly intervalMs: number };
  /** False: a failed run is repeated only at the next wake or interval. For a costly step that can fail for good. */
  readonly retriesEarly?: boolean;
  /** From a wake to its run, so that a burst of changes can end first. Default: the next turn of the event loop. */
  readonly settleMs?: number;
  /** Nothing runs until `start`. Wakes from before that are kept. */
  readonly paused?: boolean;
  /**
   * Picks out the errors that are no fault, such as a write conflict in the API. The run is repeated as after any
   * other, but it is logged only for debugging and leaves `failure` as it was.
   */
  readonly isExpected?: (error: unknown) => boolean;
}

/** The interval of an idle controller that events keep up to date. It only covers an event that was missed. */
export const BACKSTOP_MS = 30_000;
export const FIRST_RETRY_MS = 100;
export const MAX_RETRY_MS = 10_000;

/** A controller holds each key once, so its memory is bounded by the number of objects. */
export class Controller {
  readonly #options: ControllerOptions;
  readonly #log: Logger;
  readonly #metrics: ControllerMetrics | undefined;
  readonly #stopInterval: (() => void) | undefined;
  readonly #waiting = new Set<string>();
  readonly #running = new Map<string, Promise<void>>();
  readonly #delayed = new Map<string, { readonly dueAt: number; readonly timer: NodeJS.Timeout }>();
  /** How many runs in a row have thrown, for each key whose last one did. */
  readonly #retries = new Map<string, number>();
  readonly #failures = new Map<string, string>();
  /** For how long the runs of the interval have been left out. */
  #idleMs = 0;
  #dispatching: NodeJS.Immediate | undefined;
  #state: "paused" | "started" | "stopped";

  constructor({ log, registry }: Telemetry, options: ControllerOptions) {
    const { name, intervalMs, paused } = options;
    this.#options = options;
    this.#log = log.child({ controller: name });
    this.#metrics = registry && metricsIn(registry);
    this.#metrics?.failing.inc({ controller: name }, 0);
    this.#state = paused ? "paused" : "started";
    this.#stopInterval =
      intervalMs === undefined ? undefined : repeat(intervalMs, () => this.#ring(intervalMs));
  }

  /** How many keys wait for their turn. */
  get depth(): number {
    return this.#waiting.size;
  }

  /** Why a key's last run failed, if any did. */
  get failure(): string | undefined {
    return this.#failures.values().next().value;
  }

  wake(key = ""): void {
    const { settleMs } = this.#options;
    if (settleMs) this.wakeAfter(key, settleMs);
    else this.#enqueue(key);
  }

  /** The earliest request wins, so a stream of them yields one run for each delay. */
  wakeAfter(key: string, delayMs: number): void {
    const dueAt = performance.now() + delayMs;
    const pending = this.#delayed.get(key);
    if (this.#state === "stopped" || (pending && pending.dueAt <= dueAt)) return;
    clearTimeout(pending?.timer);
    const timer = setTimeout(() => {
      this.#delayed.delete(key);
      this.#enqueue(key);
    }, delayMs);
    this.#delayed.set(key, { dueAt, timer });
  }

  start(): void {
    if (this.#state === "paused") this.#state = "started";
    this.#dispatchSoon();
  }

  /** Drops what waits, and resolves when the runs under way have ended. */
  async stop(): Promise<void> {
    this.#state = "stopped";
    this.#stopInterval?.();
    for (const { timer } of this.#delayed.values()) clearTimeout(timer);
    this.#waiting.clear();
    await Promise.all(this.#running.values());
    for (const key of this.#failures.keys()) this.#clearFailure(key);
  }

  #ring(intervalMs: number): void {
    this.#idleMs += intervalMs;
    if (this.#mayRest()) return;
    this.#idleMs = 0;
    this.wake();
  }

  #mayRest(): boolean {
    const { idle } = this.#options;
    if (!idle || this.#idleMs >= idle.intervalMs || this.#failures.size > 0) return false;
    try {
      return idle.when();
    } catch {
      // The run meets the same failure, and reports it.
      return false;
    }
  }

  #enqueue(key: string): void {
    if (this.#state === "stopped") return;
    this.#waiting.add(key);
    this.#dispatchSoon();
  }

  /** Not at once: every handler of the change should see it first, and a run that wakes itself must let I/O in. */
  #dispatchSoon(): void {
    if (this.#state !== "started" || this.#waiting.size === 0) return;
    this.#dispatching ??= setImmediate(() => {
      this.#dispatching = undefined;
      this.#dispatch();
    });
  }

  #dispatch(): void {
    for (const key of this.#waiting) {
      if (this.#state !== "started" || this.#running.size >= (this.#options.concurrency ?? 1)) return;
      if (this.#running.has(key)) continue;
      this.#waiting.delete(key);
      const run = this.#attempt(key).then(() => {
        this.#running.delete(key);
        this.#dispatchSoon();
      });
      this.#running.set(key, run);
    }
  }

  async #attempt(key: string): Promise<void> {
    const { name, reconcile, isExpected } = this.#options;
    try {
      await reconcile(key);
      this.#metrics?.runs.inc({ controller: name, result: "ok" });
      this.#retries.delete(key);
      this.#clearFailure(key);
    } catch (error) {
      const failure = messageOf(error);
      const expected = isExpected?.(error);
      this.#metrics?.runs.inc({ controller: name, result: expected ? "retry" : "error" });
      if (expected) this.#log.debug({ key: key || undefined, failure }, "will reconcile again");
      else this.#noteFailure(key, failure);
      if (this.#options.retriesEarly !== false) this.#retry(key);
    }
  }

  #retry(key: string): void {
    const retries = this.#retries.get(key) ?? 0;
    this.#retries.set(key, retries + 1);
    this.wakeAfter(key, Math.min(FIRST_RETRY_MS * 2 ** retries, MAX_RETRY_MS));
  }

  /** A failure that repeats is logged once. */
  #noteFailure(key: string, failure: string): void {
    const previous = this.#failures.get(key);
    this.#failures.set(key, failure);
    if (previous === undefined) this.#metrics?.failing.inc({ controller: this.#options.name });
    if (failure !== previous)
      this.#log.warn({ key: key || undefined, failure }, "could not reconcile; will try again");
  }

  #clearFailure(key: string): void {
    if (this.#failures.delete(key)) this.#metrics?.failing.dec({ controller: this.#options.name });
  }
}

interface ControllerMetrics {
  readonly runs: Counter<"controller" | "result">;
  readonly failing: Gauge<"controller">;
}

/** The controllers of one registry share its two metrics. */
function metricsIn(registry: Registry): ControllerMetrics {
  const registers = [registry];
  const [runs, failing] = ["aerolink_controller_runs_total", "aerolink_controller_failing"] as const;
  return {
    runs:
      (registry.getSingleMetric(runs) as ControllerMetrics["runs"] | undefined) ??
      new Counter({
        name: runs,
        help: "Runs of background work, by result.",
        labelNames: ["controller", "result"],
        registers,
      }),
    failing:
      (registry.getSingleMetric(failing) as ControllerMetrics["failing"] | undefined) ??
      new Gauge({
        name: failing,
        help: "Objects whose last run failed, and which wait for another.",
        labelNames: ["controller"],
        registers,
      }),
  };
}
