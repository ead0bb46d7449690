/** Monotonic milliseconds. */
export type Millis = number;

export interface Timer {
  cancel(): void;
}

interface Entry {
  readonly at: Millis;
  readonly order: number;
  action: (() => void) | undefined;
}

const MIN_COMPACTION_SIZE = 1024;

/** This keeps deadlines in a binary heap. It reads no clock: its owner says what time it is. */
export class Timers {
  #heap: Entry[] = [];
  #added = 0;
  #compactAt = MIN_COMPACTION_SIZE;

  at(at: Millis, action: () => void): Timer {
    if (this.#heap.length >= this.#compactAt) this.#compact();
    const entry: Entry = { at, order: this.#added++, action };
    let index = this.#heap.length;
    for (; index > 0 && compare(entry, this.#entry((index - 1) >> 1)) < 0; index = (index - 1) >> 1) {
      this.#heap[index] = this.#entry((index - 1) >> 1);
    }
    this.#heap[index] = entry;
    return {
      cancel(): void {
        entry.action = undefined;
      },
    };
  }

  next(): Millis | undefined {
    while (this.#heap[0] && !this.#heap[0].action) this.#pop();
    return this.#heap[0]?.at;
  }

  /** Runs what is due, earliest first. */
  run(now: Millis): void {
    while ((this.next() ?? Number.POSITIVE_INFINITY) <= now) this.#pop().action?.();
  }

  #pop(): Entry {
    const first = this.#entry(0);
    const last = this.#heap.pop() as Entry;
    const size = this.#heap.length;
    let index = 0;
    for (let child = 1; child < size; child = 2 * index + 1) {
      if (child + 1 < size && compare(this.#entry(child + 1), this.#entry(child)) < 0) child++;
      if (compare(last, this.#entry(child)) < 0) break;
      this.#heap[index] = this.#entry(child);
      index = child;
    }
    if (size > 0) this.#heap[index] = last;
    return first;
  }

  /** Sheds cancelled entries, which would otherwise stay until their time. A sorted array is a heap. */
  #compact(): void {
    this.#heap = this.#heap.filter((entry) => entry.action).sort(compare);
    this.#compactAt = Math.max(MIN_COMPACTION_SIZE, 2 * this.#heap.length);
  }

  #entry(index: number): Entry {
    return this.#heap[index] as Entry;
  }
}

function compare(a: Entry, b: Entry): number {
  return a.at - b.at || a.order - b.order;
}
