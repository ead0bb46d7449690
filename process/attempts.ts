/** These functions run several independent steps, so that one that fails does not keep the others from running. */

/** Runs every step though some fail, then throws the first failure. */
export function attemptAll(steps: Iterable<() => void>): void {
  const failures: unknown[] = [];
  for (const step of steps) {
    try {
      step();
    } catch (error) {
      failures.push(error);
    }
  }
  if (failures.length > 0) throw failures[0];
}

/** Like `Promise.all`, but throws only once every task has ended, so that clean-up races with none. */
export async function settleAll<T>(tasks: Iterable<Promise<T>>): Promise<T[]> {
  const started = [...tasks];
  await Promise.allSettled(started);
  return Promise.all(started);
}
