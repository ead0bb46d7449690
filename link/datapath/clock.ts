/** The monotonic clock, which is also the one that the eBPF programs read. The maps store its times in seconds. */

export function monotonicMillis(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}

export function toSeconds(milliseconds: number): number {
  return Math.floor(milliseconds / 1000);
}
