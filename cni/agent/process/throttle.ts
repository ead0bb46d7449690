import type { Controller } from "../../../process/controller.ts";

/** Lets the rest of a burst arrive, such as the other routes of one `ip route flush`. */
const SETTLE_MS = 50;
const MIN_GAP_MS = 1_000;

/**
 * Gives a function that wakes a controller for a change which anyone on the node can make, the controller included.
 * The first change is acted on at once, and later ones once a second. So neither a flood of changes nor a program
 * that undoes every repair keeps the agent busy. A failing controller is left to its own retries.
 */
export function throttledWake(controller: Controller): () => void {
  let dueAt = -Infinity;
  return () => {
    if (controller.failure !== undefined) return;
    const now = performance.now();
    if (now >= dueAt) dueAt = Math.max(now + SETTLE_MS, dueAt + MIN_GAP_MS);
    controller.wakeAfter("", dueAt - now);
  };
}
