import { closeSync } from "node:fs";
import { native } from "../native.ts";
import type { Struct } from "./struct.ts";

/** A KernelMap is one pinned eBPF map, whose keys and values are read and written as typed structs. */
export class KernelMap<Key extends object, Value extends object> implements Disposable {
  readonly fd: number;
  readonly #key: Struct<Key>;
  readonly #value: Struct<Value>;
  readonly #copies: number;

  /** A per-CPU map has one copy of each value for every CPU. */
  constructor(path: string, key: Struct<Key>, value: Struct<Value>, copies = 1) {
    this.fd = native.bpfOpenPinned(path);
    this.#key = key;
    this.#value = value;
    this.#copies = copies;
  }

  [Symbol.dispose](): void {
    closeSync(this.fd);
  }

  get(key: Key): Value | undefined {
    return this.getCopies(key)[0];
  }

  getCopies(key: Key): Value[] {
    const { size } = this.#value;
    const bytes = Buffer.alloc(size * this.#copies);
    if (!native.mapLookup(this.fd, this.#key.encode(key), bytes)) return [];
    return Array.from({ length: this.#copies }, (_, i) => this.#value.decode(bytes.subarray(i * size)));
  }

  set(key: Key, value: Partial<Value>): void {
    native.mapUpdate(
      this.fd,
      this.#key.encode(key),
      Buffer.concat(new Array(this.#copies).fill(this.#value.encode(value))),
    );
  }

  delete(key: Key): void {
    native.mapDelete(this.fd, this.#key.encode(key));
  }

  deleteAll(matches: (key: Key) => boolean): void {
    for (const key of this.keys(matches)) this.delete(key);
  }

  deleteByValue(matches: (value: Value) => boolean): void {
    for (const [key, value] of this.entries()) if (matches(value)) this.delete(key);
  }

  /** When another process deletes a key, the kernel's iteration starts over, so duplicates are removed. */
  keys(matches: (key: Key) => boolean = () => true): Key[] {
    const found = new Map<string, Key>();
    const next = Buffer.alloc(this.#key.size);
    let previous = Buffer.alloc(0);
    while (native.mapNextKey(this.fd, previous, next)) {
      const key = this.#key.decode(next);
      if (matches(key)) found.set(next.toString("latin1"), key);
      previous = Buffer.from(next);
    }
    return [...found.values()];
  }

  entries(matches?: (key: Key) => boolean): [Key, Value][] {
    return this.keys(matches).flatMap((key): [Key, Value][] => {
      const value = this.get(key);
      return value ? [[key, value]] : [];
    });
  }
}

/** Opens a map, returns all of its entries, and closes it. */
export function readPinned<Key extends object, Value extends object>(
  path: string,
  key: Struct<Key>,
  value: Struct<Value>,
): [Key, Value][] {
  using map = new KernelMap(path, key, value);
  return map.entries();
}
