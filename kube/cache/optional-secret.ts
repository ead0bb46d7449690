import type { Logger } from "pino";
import { SECRETS, type Secret } from "../../api/kinds.ts";
import type { ApiClient } from "../client/client.ts";
import { WatchCache } from "./watch-cache.ts";

/**
 * An OptionalSecret watches one Secret, but only from when it is first read, so that most clusters pay nothing
 * for it.
 */
export class OptionalSecret {
  readonly #cache: WatchCache<Secret>;

  constructor(api: ApiClient, namespace: string, name: string, log: Logger) {
    this.#cache = new WatchCache(api, SECRETS, { log, namespace, fieldSelector: `metadata.name=${name}` });
  }

  /** Whether `read` can tell a Secret that is missing from one that has yet to be listed. */
  get isKnown(): boolean {
    return this.#cache.synced || this.#cache.failure !== undefined;
  }

  read(): Secret | undefined {
    void this.#cache.start();
    const [secret] = this.#cache.values();
    return secret;
  }

  onChange(handler: () => void): void {
    this.#cache.onChange(handler);
  }

  stop(): Promise<void> {
    return this.#cache.stop();
  }
}
