import { type ApiObject, keyOf } from "../../api/object.ts";
import type { WatchCache } from "./watch-cache.ts";

/** An Index groups the objects of a cache by a key, and follows the cache's changes. */
export class Index<T extends ApiObject> {
  readonly #groups = new Map<string, Map<string, T>>();

  constructor(cache: WatchCache<T>, groupOf: (object: T) => string | undefined) {
    const update = (object: T, isThere: boolean): void => {
      const key = groupOf(object);
      if (key === undefined) return;
      const group = this.#groups.get(key) ?? new Map<string, T>();
      if (isThere) group.set(keyOf(object.metadata), object);
      else group.delete(keyOf(object.metadata));
      if (group.size > 0) this.#groups.set(key, group);
      else this.#groups.delete(key);
    };
    cache.onChange((change) => {
      if (change.type === "updated") update(change.previous, false);
      update(change.object, change.type !== "deleted");
    });
  }

  keys(): string[] {
    return [...this.#groups.keys()];
  }

  get(key: string): T[] {
    return [...(this.#groups.get(key)?.values() ?? [])];
  }
}
