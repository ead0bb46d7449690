import { isDeepStrictEqual } from "node:util";
import { AERO_CLIENTS, type AeroClient } from "../../../api/kinds.ts";
import { bareMetadata } from "../../../api/object.ts";
import { WatchCache } from "../../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../../kube/client/client.ts";
import { type Address, parseAddress } from "../../../link/wire/ip/address.ts";
import type { Logger } from "../../../process/log.ts";

/**
 * The NodeDirectory lists the underlay addresses of every node. It grows with the cluster, so it runs only on
 * demand.
 */
export class NodeDirectory {
  readonly #api: ApiClient;
  readonly #log: Logger;
  readonly #handlers: (() => void)[] = [];
  #clients: WatchCache<AeroClient> | undefined;
  #addresses: Address[] | undefined;

  constructor(api: ApiClient, log: Logger) {
    this.#api = api;
    this.#log = log;
  }

  onChange(handler: () => void): void {
    this.#handlers.push(handler);
  }

  /** Starts the watch if need be, and gives nothing until it has listed them all. */
  addresses(): readonly Address[] | undefined {
    this.#clients ??= this.#watch();
    if (!this.#clients.synced) return undefined;
    this.#addresses ??= [...new Set(this.#clients.values().flatMap(({ spec }) => spec.addresses ?? []))]
      .sort()
      .map(parseAddress);
    return this.#addresses;
  }

  /** Until `addresses` is next called. */
  async stop(): Promise<void> {
    const clients = this.#clients;
    this.#clients = undefined;
    this.#addresses = undefined;
    await clients?.stop();
  }

  #watch(): WatchCache<AeroClient> {
    const clients = new WatchCache(this.#api, AERO_CLIENTS, { log: this.#log, trim: trimClient });
    clients.onChange((change) => {
      if (change.type === "updated" && isDeepStrictEqual(change.previous.spec, change.object.spec)) return;
      this.#addresses = undefined;
      for (const handler of this.#handlers) handler();
    });
    void clients.start();
    return clients;
  }
}

function trimClient({ metadata, spec }: AeroClient): AeroClient {
  return { metadata: bareMetadata(metadata), spec };
}
