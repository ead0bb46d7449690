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

/** Waits for all, though some fail, then throws the first failure. */
export async function settleAll(tasks: Iterable<Promise<unknown>>): Promise<void> {
  const failed = (await Promise.allSettled(tasks)).find((result) => result.status === "rejected");
  if (failed) throw failed.reason;
}
