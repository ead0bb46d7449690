/**
 * A ScopedCache is a local copy of only those objects of a kind that lie in a changing set of scopes.
 *
 * Each scope has a watch of its own, which the API server filters. Every watch takes a connection, so past a limit
 * the scopes share one watch of the whole kind, which is filtered here. Either way each scope is listed by its own
 * selectors, so neither the memory nor the time to add a scope follows the size of the cluster.
 */
import { setTimeout as sleep } from "node:timers/promises";
import { type ApiObject, type Kind, keyOf, type Ref } from "../../../api/object.ts";
import { Reflector } from "../../../kube/cache/reflector.ts";
import type { ApiClient, Selection, WatchEvent } from "../../../kube/client/client.ts";
import { messageOf } from "../../../process/errors.ts";
import type { Logger } from "../../../process/log.ts";
import { type Listing, type Scope, ScopeStore, type Versioned } from "./scope.ts";

/** For each kind. A shared watch is given up again when half as many scopes are left. */
export const MAX_WATCHES = 32;
const MAX_LISTS_AT_ONCE = 8;
const LIST_RETRY_MS = 1_000;

export interface KindReader<Raw extends ApiObject, T> {
  readonly kind: Kind<Raw>;
  /** Applies to every scope. */
  readonly fieldSelector?: string;
  /** For a cluster-scoped kind whose objects each belong to a namespace: the selectable field that names it. */
  readonly namespaceField?: { readonly path: string; of(object: Raw): string | undefined };
  /** Returns the part of an object that is worth its memory, if any is. */
  read(object: Raw): T | undefined;
}

export interface ScopedCacheOptions<T> {
  readonly api: ApiClient;
  readonly log: Logger;
  readonly maxWatches?: number;
  /** Gets an object's old and new values, or none when a whole list has arrived. */
  onChange(values?: readonly T[]): void;
}

export class ScopedCache<Raw extends ApiObject, T> {
  readonly #reader: KindReader<Raw, T>;
  readonly #options: ScopedCacheOptions<T>;
  readonly #log: Logger;
  readonly #stores = new Map<string, ScopeStore<T>>();
  #byNamespace = new Map<string | undefined, ScopeStore<T>[]>();
  readonly #ownWatches = new Map<ScopeStore<T>, Reflector<Raw>>();
  #sharedWatch: Reflector<Raw> | undefined;
  /** Set once the shared watch has its starting point. A list that began earlier could leave a gap. */
  #sharedLists: AbortController | undefined;
  readonly #toList = new Set<ScopeStore<T>>();
  #listsUnderWay = 0;

  constructor(reader: KindReader<Raw, T>, options: ScopedCacheOptions<T>) {
    this.#reader = reader;
    this.#options = options;
    this.#log = options.log.child({ watch: reader.kind.plural });
  }

  /** Whether every scope has been listed. */
  get synced(): boolean {
    return this.#stores.values().every(({ synced }) => synced);
  }

  /** Starts following these scopes, and drops all others. One that was followed already is left alone. */
  follow(scopes: readonly Scope<T>[]): void {
    const wanted = new Set(scopes.map(({ key }) => key));
    for (const [key, store] of this.#stores) if (!wanted.has(key)) this.#drop(store);
    for (const scope of scopes) {
      if (this.#stores.has(scope.key)) continue;
      const store = new ScopeStore(scope);
      this.#stores.set(scope.key, store);
      this.#toList.add(store);
    }
    this.#byNamespace = Map.groupBy(this.#stores.values(), ({ scope }) => scope.namespace);
    const { maxWatches = MAX_WATCHES } = this.#options;
    if (this.#stores.size > (this.#sharedWatch ? maxWatches / 2 : maxWatches)) this.#watchTogether();
    else this.#watchApart();
  }

  async stop(): Promise<void> {
    const watches = [this.#sharedWatch, ...this.#ownWatches.values()];
    this.follow([]);
    await Promise.all(watches.map((watch) => watch?.stop()));
  }

  /** The objects of one scope. Nothing until it has been listed. */
  within(key: string): T[] | undefined {
    const store = this.#stores.get(key);
    return store?.synced ? Array.from(store.entries.values(), ({ value }) => value) : undefined;
  }

  get(ref: Exclude<Ref, string>): T | undefined {
    const key = keyOf(ref);
    const copies = this.#storesFor(ref.namespace).flatMap(({ entries }) => entries.get(key) ?? []);
    return copies.sort((a, b) => b.version - a.version)[0]?.value;
  }

  /** The objects that pass the test, each once, though scopes may overlap. */
  select(test: (value: T) => boolean = () => true): T[] {
    const newest = new Map<string, Versioned<T>>();
    for (const { entries } of this.#stores.values()) {
      entries.forEach((entry, key) => {
        if (test(entry.value) && entry.version > (newest.get(key)?.version ?? 0)) newest.set(key, entry);
      });
    }
    return Array.from(newest.values(), ({ value }) => value);
  }

  #storesFor(namespace: string | undefined): ScopeStore<T>[] {
    const own = namespace === undefined ? undefined : this.#byNamespace.get(namespace);
    return [...(own ?? []), ...(this.#byNamespace.get(undefined) ?? [])];
  }

  #drop(store: ScopeStore<T>): void {
    void this.#ownWatches.get(store)?.stop();
    this.#ownWatches.delete(store);
    this.#toList.delete(store);
    this.#stores.delete(store.scope.key);
  }

  #watchApart(): void {
    void this.#sharedWatch?.stop();
    this.#sharedLists?.abort();
    this.#sharedWatch = this.#sharedLists = undefined;
    this.#toList.clear();
    for (const store of this.#stores.values()) {
      if (this.#ownWatches.has(store)) continue;
      const watch = new Reflector(this.#options.api, this.#reader.kind, {
        ...this.#selectionOf(store.scope),
        log: this.#log,
        list: async (signal) => String(await this.#list(store, signal)),
        handle: (event) => this.#handleOwn(store, event),
      });
      this.#ownWatches.set(store, watch);
      watch.start();
    }
  }

  #watchTogether(): void {
    for (const watch of this.#ownWatches.values()) void watch.stop();
    this.#ownWatches.clear();
    this.#sharedWatch ??= new Reflector(this.#options.api, this.#reader.kind, {
      fieldSelector: this.#reader.fieldSelector,
      log: this.#log,
      list: (signal) => this.#beginSharedWatch(signal),
      handle: (event) => this.#deliver(event, this.#storesOf(event.object)),
    });
    this.#sharedWatch.start();
    this.#listWaiting();
  }

  async #beginSharedWatch(signal: AbortSignal): Promise<string> {
    this.#sharedLists?.abort();
    this.#sharedLists = undefined;
    const { resourceVersion } = await this.#options.api.peek(this.#reader.kind, signal);
    signal.throwIfAborted();
    this.#sharedLists = new AbortController();
    for (const store of this.#stores.values()) this.#toList.add(store);
    this.#listWaiting();
    return resourceVersion;
  }

  #listWaiting(): void {
    const signal = this.#sharedLists?.signal;
    for (const store of this.#toList) {
      if (!signal || this.#listsUnderWay >= MAX_LISTS_AT_ONCE) return;
      this.#toList.delete(store);
      this.#listsUnderWay++;
      void this.#listOrRequeue(store, signal).finally(() => {
        this.#listsUnderWay--;
        this.#listWaiting();
      });
    }
  }

  async #listOrRequeue(store: ScopeStore<T>, signal: AbortSignal): Promise<void> {
    try {
      await this.#list(store, signal);
    } catch (error) {
      if (signal.aborted) return;
      this.#log.warn({ failure: messageOf(error) }, "list failed; retrying");
      await sleep(LIST_RETRY_MS, undefined, { signal }).catch(() => {});
      if (!signal.aborted && this.#stores.get(store.scope.key) === store) this.#toList.add(store);
    }
  }

  async #list(store: ScopeStore<T>, signal: AbortSignal): Promise<number> {
    const listedAt = await store.replace(async (): Promise<Listing<T>> => {
      const entries = new Map<string, Versioned<T>>();
      let version = 0;
      const pages = this.#options.api.pages(this.#reader.kind, this.#selectionOf(store.scope), signal);
      for await (const { items, resourceVersion } of pages) {
        version = Number(resourceVersion);
        for (const object of items) {
          const value = this.#reader.read(object);
          if (store.keeps(value)) entries.set(keyOf(object.metadata), { version: versionOf(object), value });
        }
      }
      signal.throwIfAborted();
      return { version, entries };
    });
    this.#options.onChange();
    return listedAt;
  }

  #selectionOf({ namespace, labelSelector }: Scope<T>): Selection {
    const { fieldSelector, namespaceField } = this.#reader;
    if (!namespaceField || namespace === undefined) return { namespace, labelSelector, fieldSelector };
    const fields = [fieldSelector, `${namespaceField.path}=${namespace}`];
    return { labelSelector, fieldSelector: fields.filter(Boolean).join() };
  }

  #storesOf(object: Raw): ScopeStore<T>[] {
    return this.#storesFor(this.#reader.namespaceField?.of(object) ?? object.metadata.namespace);
  }

  /**
   * New labels can move an object from one scope to another, whose watch may be behind. The object is given to
   * the other scopes first, so that it is never missing from both. A watch reports an object that has left its
   * label selector as deleted, with its old labels, so the new ones have to be read. If that read fails, the
   * watch resumes from before this event.
   */
  async #handleOwn(store: ScopeStore<T>, event: WatchEvent<Raw>): Promise<void> {
    const { api } = this.#options;
    const { type, object } = event;
    const others = (): ScopeStore<T>[] => this.#storesOf(object).filter((other) => other !== store);
    if (others().length > 0) {
      let present = type === "DELETED" ? undefined : object;
      if (!present && store.scope.labelSelector && object.metadata.deletionGracePeriodSeconds !== 0)
        present = await api.get(this.#reader.kind, object.metadata);
      this.#update(others(), present ?? object, present && this.#reader.read(present));
    }
    this.#deliver(event, [store]);
  }

  #deliver({ type, object }: WatchEvent<Raw>, stores: readonly ScopeStore<T>[]): void {
    if (stores.length === 0) return;
    this.#update(stores, object, type === "DELETED" ? undefined : this.#reader.read(object));
    for (const store of stores) store.advance(versionOf(object));
  }

  #update(stores: readonly ScopeStore<T>[], object: Raw, value: T | undefined): void {
    const key = keyOf(object.metadata);
    for (const store of stores) {
      const before = store.entries.get(key)?.value;
      if (store.update(key, { version: versionOf(object), value }))
        this.#options.onChange([before, value].filter((it) => it !== undefined));
    }
  }
}

function versionOf({ metadata }: ApiObject): number {
  return Number(metadata.resourceVersion);
}
