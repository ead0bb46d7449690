/** Control messages expire, so nodes' clocks must agree. This file words the warning for when they do not. */

/** Ours: how far a message's timestamp may be from the receiver's clock, either way. */
export const MAX_CLOCK_OFFSET_MS = 30_000;
/** Early enough to be put right before any message is refused. */
const WARNING_MS = MAX_CLOCK_OFFSET_MS / 2;
/** The offset is rounded to this, so that the warning's text does not change with each probe. */
const STEP_SECONDS = 5;

/** `offsetMs` is how far the other's clock is ahead. Nothing if they are close enough. */
export function judgeClock(offsetMs: number | undefined, other: string): string | undefined {
  if (offsetMs === undefined || Math.abs(offsetMs) <= WARNING_MS) return undefined;
  const seconds = Math.round(Math.abs(offsetMs) / 1000 / STEP_SECONDS) * STEP_SECONDS;
  const side = offsetMs > 0 ? "behind" : "ahead of";
  return `the clock here is about ${seconds} s ${side} that of ${other}; from ${MAX_CLOCK_OFFSET_MS / 1000} s, signed messages are refused`;
}
