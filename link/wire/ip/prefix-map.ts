import { type Address, type Prefix, prefixKey, prefixOf } from "./address.ts";

/** A map from prefixes, with longest-prefix match: one hash lookup for each length in use. */
export class PrefixMap<Value> {
  readonly #entries = new Map<string, [Prefix, Value]>();
  readonly #countByLength = new Map<number, number>();
  #longestFirst: number[] = [];

  get size(): number {
    return this.#entries.size;
  }

  get(prefix: Prefix): Value | undefined {
    return this.#entries.get(prefixKey(prefix))?.[1];
  }

  /** The value of the longest prefix that holds the address. */
  match(address: Address): Value | undefined {
    for (const length of this.#longestFirst) {
      const entry = this.#entries.get(prefixKey(prefixOf(address, length)));
      if (entry) return entry[1];
    }
    return undefined;
  }

  set(prefix: Prefix, value: Value): void {
    const key = prefixKey(prefix);
    if (!this.#entries.has(key)) this.#count(prefix.length, 1);
    this.#entries.set(key, [prefix, value]);
  }

  delete(prefix: Prefix): boolean {
    const deleted = this.#entries.delete(prefixKey(prefix));
    if (deleted) this.#count(prefix.length, -1);
    return deleted;
  }

  *values(): Generator<Value> {
    for (const [, value] of this.#entries.values()) yield value;
  }

  [Symbol.iterator](): IterableIterator<readonly [Prefix, Value]> {
    return this.#entries.values();
  }

  #count(length: number, change: 1 | -1): void {
    const count = (this.#countByLength.get(length) ?? 0) + change;
    if (count === 0) this.#countByLength.delete(length);
    else this.#countByLength.set(length, count);
    if (this.#countByLength.size !== this.#longestFirst.length) {
      this.#longestFirst = [...this.#countByLength.keys()].sort((a, b) => b - a);
    }
  }
}
