import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import type { ApiObject, Kind } from "../../api/object.ts";
import { messageOf } from "../../process/errors.ts";
import type { ApiClient, Selection, WatchEvent } from "../client/client.ts";
import { ApiError } from "../client/errors.ts";

export interface WatchTiming {
  /** Each watch lasts from this to 1.5 times this, which bounds how long a silent one goes unnoticed. */
  readonly watchSeconds: number;
  readonly firstRetryMs: number;
  readonly maxRetryMs: number;
}

export interface ReflectorOptions<T> extends Selection {
  readonly log: Logger;
  readonly timing?: WatchTiming;
  /** Reads the present state, and returns the resource version from which to watch. */
  list(signal: AbortSignal): Promise<string>;
  /** Gets every event but bookmarks, in order. The next one waits until a returned promise resolves. */
  handle(event: WatchEvent<T>): unknown;
}

const DEFAULT_TIMING: WatchTiming = { watchSeconds: 30, firstRetryMs: 200, maxRetryMs: 5_000 };

/**
 * A Reflector lists the objects of a kind and then watches them, as client-go's does. It lists again only if the
 * watch cannot be resumed.
 */
export class Reflector<T extends ApiObject> {
  /** Why the last request failed. An event clears it, and so may `list`, before it reports what it has read. */
  failure: string | undefined;
  readonly #api: ApiClient;
  readonly #kind: Kind<T>;
  readonly #options: ReflectorOptions<T>;
  readonly #stopping = new AbortController();
  #running: Promise<void> | undefined;
  /** Where the next watch resumes. Unset: list first. */
  #resourceVersion: string | undefined;

  constructor(api: ApiClient, kind: Kind<T>, options: ReflectorOptions<T>) {
    this.#api = api;
    this.#kind = kind;
    this.#options = options;
  }

  start(): void {
    this.#running ??= this.#run();
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#running;
  }

  async #run(): Promise<void> {
    const { watchSeconds, firstRetryMs, maxRetryMs } = this.#options.timing ?? DEFAULT_TIMING;
    const { signal } = this.#stopping;
    let retryMs = firstRetryMs;
    while (!signal.aborted) {
      const began = performance.now();
      try {
        this.#resourceVersion ??= await this.#options.list(signal);
        await this.#watch(this.#resourceVersion, Math.round(watchSeconds * (1 + Math.random() / 2)));
      } catch (error) {
        if (!signal.aborted) this.#noteFailure(error);
      }
      // Only rounds that end at once back off, with or without an error.
      if (performance.now() - began > maxRetryMs) {
        retryMs = firstRetryMs;
        continue;
      }
      await sleep((retryMs * (1 + Math.random())) / 2, undefined, { signal }).catch(() => {});
      retryMs = Math.min(2 * retryMs, maxRetryMs);
    }
  }

  async #watch(resourceVersion: string, seconds: number): Promise<void> {
    const { signal } = this.#stopping;
    const options = { ...this.#options, resourceVersion, seconds, signal };
    for await (const event of this.#api.watch(this.#kind, options)) {
      if (signal.aborted) return;
      this.failure = undefined;
      if (event.type !== "BOOKMARK") await this.#options.handle(event);
      this.#resourceVersion = event.object.metadata.resourceVersion;
    }
  }

  #noteFailure(error: unknown): void {
    // 410: our version is too old. 504: it is too new, as after etcd is restored from a backup.
    const lostPlace = error instanceof ApiError && (error.code === 410 || error.code === 504);
    if (lostPlace || error instanceof SyntaxError) this.#resourceVersion = undefined;
    const failure = messageOf(error);
    this.#options.log[lostPlace || failure === this.failure ? "debug" : "warn"](
      { failure },
      "watch interrupted; retrying",
    );
    this.failure = failure;
  }
}
