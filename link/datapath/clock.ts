/** The monotonic clock, which is also the one that the eBPF programs read. The maps store its times in seconds. */

export function monotonicMillis(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}

export function toSeconds(milliseconds: number): number {
  return Math.floor(milliseconds / 1000);
}

/** Gives the latest time up to `now` that has these low 32 bits. */
export function widenMillis(lowBits: number, now: number): number {
  return Math.floor(now) - ((Math.floor(now) - lowBits) >>> 0);
}
