/**
 * The timers of background work. In a process that is mostly asleep, each wake finds the processor's caches cold, and
 * costs more than the check that it is for. So such a process can have its intervals ring together.
 */

interface Interval {
  readonly beats: number;
  readonly ring: () => void;
}

/** A Metronome beats on the multiples of a period of the monotonic clock, for as long as it has any interval. */
class Metronome {
  readonly periodMs: number;
  readonly #intervals = new Set<Interval>();
  #timer: NodeJS.Timeout | undefined;
  #beat = 0;

  constructor(periodMs: number) {
    this.periodMs = periodMs;
  }

  add(interval: Interval): () => void {
    if (this.#intervals.size === 0) this.#await(this.#lastBeat());
    this.#intervals.add(interval);
    return () => {
      this.#intervals.delete(interval);
      if (this.#intervals.size === 0) clearTimeout(this.#timer);
    };
  }

  #await(beat: number): void {
    this.#beat = beat;
    this.#timer = setTimeout(() => this.#ring(), Math.max(1, Math.ceil((beat + 1) * this.periodMs - now())));
  }

  /** After a stall, an interval that has missed several beats rings once. */
  #ring(): void {
    const last = this.#beat;
    const beat = Math.max(last + 1, this.#lastBeat());
    this.#await(beat);
    for (const { beats, ring } of this.#intervals) if (beat - (beat % beats) > last) ring();
  }

  #lastBeat(): number {
    return Math.floor(now() / this.periodMs);
  }
}

function now(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}

let metronome: Metronome | undefined;

/** From now on, new intervals that are multiples of this period ring together. The first ring may then come early. */
export function alignIntervals(periodMs: number): void {
  metronome = new Metronome(periodMs);
}

/** Returns the function that stops it. */
export function repeat(intervalMs: number, ring: () => void): () => void {
  if (metronome && intervalMs % metronome.periodMs === 0)
    return metronome.add({ beats: intervalMs / metronome.periodMs, ring });
  const timer = setInterval(ring, intervalMs);
  return () => clearInterval(timer);
}
