/**
 * A Scope is the objects of one kind that an agent follows for one reason, such as the pods that a selector names.
 */
import { isDeepStrictEqual } from "node:util";

export interface Scope<T> {
  /** Scopes with the same key hold the same objects. */
  readonly key: string;
  /** Unset: every namespace. */
  readonly namespace?: string;
  /** For the API server. It may match more objects than `keeps` does, and never fewer. */
  readonly labelSelector?: string;
  keeps?(value: T): boolean;
}

export interface Versioned<T> {
  /** The object's resource version. */
  readonly version: number;
  readonly value: T;
}

/** A whole list of a scope, by the objects' keys, as it was at that resource version. */
export interface Listing<T> {
  readonly version: number;
  readonly entries: Map<string, Versioned<T>>;
}

/**
 * The local copy of a scope. Lists and changes may reach it in any order, since a watch that several scopes
 * share runs on while one of them is listed. Resource versions decide which is newer.
 */
export class ScopeStore<T> {
  readonly scope: Scope<T>;
  #entries = new Map<string, Versioned<T>>();
  #synced = false;
  /** The store has every change up to this resource version. */
  #version = 0;
  /** For each list under way, the changes that have arrived since it began. No value: the object is gone. */
  readonly #duringLists = new Set<Map<string, Versioned<T | undefined>>>();

  constructor(scope: Scope<T>) {
    this.scope = scope;
  }

  get synced(): boolean {
    return this.#synced;
  }

  get entries(): ReadonlyMap<string, Versioned<T>> {
    return this.#entries;
  }

  keeps(value: T | undefined): value is T {
    return value !== undefined && (this.scope.keeps?.(value) ?? true);
  }

  /** Replaces the contents with a new list, and the changes that the list was too early for. */
  async replace(list: () => Promise<Listing<T>>): Promise<number> {
    const changes = new Map<string, Versioned<T | undefined>>();
    this.#duringLists.add(changes);
    const { version, entries } = await list().finally(() => this.#duringLists.delete(changes));
    this.#entries = entries;
    this.#version = version;
    this.#synced = true;
    for (const [key, change] of changes) this.update(key, change);
    return version;
  }

  /** Takes an object's state, unless a later one is known. Returns whether the contents changed. */
  update(key: string, change: Versioned<T | undefined>): boolean {
    const { version, value } = change;
    for (const changes of this.#duringLists)
      if (version > (changes.get(key)?.version ?? 0)) changes.set(key, change);
    const known = this.#entries.get(key);
    if (!this.#synced || version <= Math.max(this.#version, known?.version ?? 0)) return false;
    if (!this.keeps(value)) return this.#entries.delete(key);
    this.#entries.set(key, { version, value });
    return !isDeepStrictEqual(value, known?.value);
  }

  /** The scope's watch has delivered every change up to this resource version. */
  advance(version: number): void {
    this.#version = Math.max(this.#version, version);
  }
}
