/** These wait for a condition, a time or several tasks. `waitFor` and `pause` end when the task is interrupted. */
import { setTimeout as sleep } from "node:timers/promises";
import { interruption } from "./interrupt.ts";

export interface WaitOptions {
  readonly timeoutMs?: number;
  readonly intervalMs?: number;
}

/**
 * Calls `check` until it gives something other than `false` or `undefined`, and returns that.
 * A throw counts as "not yet", and the last one is quoted if time runs out.
 */
export async function waitFor<T>(
  what: string,
  check: () => T | false | undefined | Promise<T | false | undefined>,
  { timeoutMs = 60_000, intervalMs = 250 }: WaitOptions = {},
): Promise<T> {
  const deadline = performance.now() + timeoutMs;
  for (;;) {
    let reason = "";
    try {
      const result = await check();
      if (result !== false && result !== undefined) return result;
    } catch (error) {
      reason = `: ${(error as Error).message}`;
    }
    interruption()?.throwIfAborted();
    if (performance.now() > deadline) {
      throw new Error(`Gave up after ${timeoutMs / 1000} s of waiting for ${what}${reason}`);
    }
    await sleep(intervalMs);
  }
}

/** A sleep that an interruption ends. */
export async function pause(milliseconds: number): Promise<void> {
  await sleep(milliseconds, undefined, { signal: interruption() }).catch(() =>
    interruption()?.throwIfAborted(),
  );
}

/** Runs at most `limit` tasks at once. After one has thrown, no further one starts. */
export async function inParallel<T>(
  items: readonly T[],
  limit: number,
  task: (item: T, index: number) => Promise<void>,
): Promise<void> {
  const remaining = items.entries();
  let hasFailed = false;
  const work = async (): Promise<void> => {
    for (const [index, item] of remaining) {
      if (hasFailed) return;
      await task(item, index).catch((error: unknown) => {
        hasFailed = true;
        throw error;
      });
    }
  };
  await Promise.all(Array.from({ length: limit }, work));
}
