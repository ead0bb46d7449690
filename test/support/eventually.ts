import { setTimeout as sleep } from "node:timers/promises";

const MAX_PAUSE_MS = 100;

/** Retries until `check` stops throwing, and returns its result. Past the time-out, throws its last error. */
export async function eventually<T>(check: () => T | Promise<T>, timeoutMs = 30_000): Promise<T> {
  const deadline = performance.now() + timeoutMs;
  for (let pauseMs = 2; ; pauseMs = Math.min(2 * pauseMs, MAX_PAUSE_MS)) {
    try {
      return await check();
    } catch (error) {
      if (performance.now() > deadline) throw error;
      await sleep(pauseMs);
    }
  }
}
