import type { Logger } from "pino";
import { type ApiObject, type Kind, keyOf, type Ref } from "../../api/object.ts";
import type { ApiClient, Selection } from "../client/client.ts";
import { Reflector, type WatchTiming } from "./reflector.ts";

export interface WatchCacheOptions<T> extends Selection {
  readonly log: Logger;
  /** Returns the part of an object that is worth its memory. */
  readonly trim?: (object: T) => T;
  readonly timing?: WatchTiming;
}

export type Change<T> =
  | { readonly type: "added" | "deleted"; readonly object: T }
  | { readonly type: "updated"; readonly object: T; readonly previous: T };

/** The object on either side of a change. An addition has no `before`, and a deletion no `after`. */
export function sidesOf<T>(change: Change<T>): { before?: T; after?: T } {
  if (change.type === "updated") return { before: change.previous, after: change.object };
  return change.type === "added" ? { after: change.object } : { before: change.object };
}

/** Names the first of these caches that has yet to sync. Each one's key is what to call its objects. */
export function whyNotListed(
  caches: Readonly<Record<string, Pick<WatchCache<ApiObject>, "synced" | "failure">>>,
): string | undefined {
  const [kind, cache] = Object.entries(caches).find(([, { synced }]) => !synced) ?? [];
  return cache && `waiting for the list of ${kind}${cache.failure ? `: ${cache.failure}` : ""}`;
}

/**
 * A WatchCache is a local copy of some objects of one kind, like an informer in client-go. It never gives up:
 * through any failure it keeps what it has, and afterwards reports what changed meanwhile.
 */
export class WatchCache<T extends ApiObject> {
  readonly #api: ApiClient;
  readonly #kind: Kind<T>;
  readonly #options: WatchCacheOptions<T>;
  readonly #log: Logger;
  readonly #handlers: ((change: Change<T>) => unknown)[] = [];
  readonly #reflector: Reflector<T>;
  readonly #firstSync = Promise.withResolvers<void>();
  #objects = new Map<string, T>();
  #synced = false;

  constructor(api: ApiClient, kind: Kind<T>, options: WatchCacheOptions<T>) {
    this.#api = api;
    this.#kind = kind;
    this.#options = options;
    this.#log = options.log.child({ watch: kind.plural });
    this.#reflector = new Reflector(api, kind, {
      ...options,
      log: this.#log,
      list: (signal) => this.#list(signal),
      handle: ({ type, object }) =>
        type === "DELETED" ? this.#remove(this.#trim(object)) : this.#store(this.#trim(object)),
    });
  }

  /** Whether a whole list has arrived. Until then, a missing object may well exist. */
  get synced(): boolean {
    return this.#synced;
  }

  /** Why the last request failed, until one succeeds. */
  get failure(): string | undefined {
    return this.#reflector.failure;
  }

  get size(): number {
    return this.#objects.size;
  }

  get(ref: Ref): T | undefined {
    return this.#objects.get(keyOf(ref));
  }

  values(): MapIterator<T> {
    return this.#objects.values();
  }

  /**
   * The handler runs once the cache holds the change. The first list comes as additions, and an
   * object replaced by another of its name as a deletion and an addition.
   */
  onChange(handler: (change: Change<T>) => unknown): void {
    this.#handlers.push(handler);
  }

  /** Resolves at the first sync, however long that takes, and never if stopped before it. */
  start(): Promise<void> {
    this.#reflector.start();
    return this.#firstSync.promise;
  }

  stop(): Promise<void> {
    return this.#reflector.stop();
  }

  async #list(signal: AbortSignal): Promise<string> {
    const listed = new Map<string, T>();
    let resourceVersion = "";
    for await (const page of this.#api.pages(this.#kind, this.#options, signal)) {
      for (const item of page.items) listed.set(keyOf(item.metadata), this.#trim(item));
      resourceVersion = page.resourceVersion;
    }
    const before = this.#objects;
    this.#objects = listed;
    this.#synced = true;
    this.#reflector.failure = undefined;
    // Deletions go first: what a deleted object held may now belong to an added one.
    for (const [key, object] of before) {
      if (listed.get(key)?.metadata.uid === object.metadata.uid) continue;
      before.delete(key);
      this.#emit({ type: "deleted", object });
    }
    for (const [key, object] of listed) this.#emitUpdate(object, before.get(key));
    this.#firstSync.resolve();
    return resourceVersion;
  }

  #store(object: T): void {
    const previous = this.get(object.metadata);
    this.#objects.set(keyOf(object.metadata), object);
    this.#emitUpdate(object, previous);
  }

  #remove(object: T): void {
    if (this.#objects.delete(keyOf(object.metadata))) this.#emit({ type: "deleted", object });
  }

  #trim(object: T): T {
    object.metadata.managedFields = undefined;
    return this.#options.trim?.(object) ?? object;
  }

  #emitUpdate(object: T, previous: T | undefined): void {
    if (!previous) this.#emit({ type: "added", object });
    else if (previous.metadata.resourceVersion !== object.metadata.resourceVersion) {
      this.#emit({ type: "updated", object, previous });
    }
  }

  #emit(change: Change<T>): void {
    const report = (err: unknown): void =>
      this.#log.error({ err, object: keyOf(change.object.metadata) }, "a watch handler failed");
    for (const handler of this.#handlers) {
      try {
        const result = handler(change);
        if (result instanceof Promise) result.catch(report);
      } catch (error) {
        report(error);
      }
    }
  }
}
