import type { ApiObject, Kind } from "../../api/object.ts";
import { WatchCache } from "../../kube/cache/watch-cache.ts";
import type { ApiClient, Selection } from "../../kube/client/client.ts";
import type { Logger } from "../../process/log.ts";

/** A CacheSet is some caches that start, sync and stop together. A subclass declares each with `watch`. */
export class CacheSet {
  /** The operator's own. */
  protected readonly namespace: string;
  readonly #api: ApiClient;
  readonly #log: Logger;
  readonly #all = new Map<Pick<WatchCache<ApiObject>, "start" | "stop" | "synced" | "failure">, Kind>();

  constructor(api: ApiClient, namespace: string, log: Logger) {
    this.#api = api;
    this.namespace = namespace;
    this.#log = log;
  }

  /** Resolves once every cache has synced. */
  async start(): Promise<void> {
    await Promise.all(this.#all.keys().map((cache) => cache.start()));
  }

  async stop(): Promise<void> {
    await Promise.all(this.#all.keys().map((cache) => cache.stop()));
  }

  whyNotSynced(): string | undefined {
    for (const [{ synced, failure = "waiting for the API server" }, { plural }] of this.#all)
      if (!synced) return `${plural} are not listed yet: ${failure}`;
    return undefined;
  }

  protected watch<T extends ApiObject>(
    kind: Kind<T>,
    selection: Selection = {},
    trim?: (object: T) => T,
  ): WatchCache<T> {
    const cache = new WatchCache(this.#api, kind, { ...selection, log: this.#log, trim });
    this.#all.set(cache, kind);
    return cache;
  }
}
