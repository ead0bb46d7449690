import { termsOf } from "../../kube/settings/hosts.ts";
import { nodeId } from "../../link/wire/aero/identity.ts";
import { Controller, type Telemetry } from "../../process/controller.ts";
import type { Logger } from "../../process/log.ts";
import type { ApiLeaseStore } from "../leases/store.ts";

/** Each run also renews the leases, and tries again for a prefix that another holder had. */
const RENEW_INTERVAL_MS = 2_000;

/**
 * StaticPrefixes leases each host's fixed prefixes from its enrolment on, so that no pod gets them while the host
 * is away.
 */
export class StaticPrefixes {
  readonly #store: ApiLeaseStore;
  readonly #log: Logger;
  readonly #controller: Controller;
  /** Why a host cannot have a fixed prefix, by the name of its AeroClient. */
  #refusals = new Map<string, string>();
  #identity: string | undefined;

  constructor(store: ApiLeaseStore, telemetry: Telemetry) {
    this.#store = store;
    this.#log = telemetry.log;
    this.#controller = new Controller(telemetry, {
      name: "static-prefixes",
      intervalMs: RENEW_INTERVAL_MS,
      reconcile: () => this.#reserve(),
    });
    store.clients.onChange(({ object }) => {
      if (!object.spec.node) this.#controller.wake();
    });
    store.prefixes.onChange(() => this.#controller.wake());
  }

  /** Nothing is reserved until the link's identity is known. */
  configure(identity: string): void {
    this.#identity = identity;
  }

  whyRefused(host: string): string | undefined {
    return this.#refusals.get(host);
  }

  stop(): void {
    void this.#controller.stop();
  }

  async #reserve(): Promise<void> {
    const identity = this.#identity;
    if (identity === undefined) return;
    const refusals = new Map<string, string>();
    for (const host of this.#store.hosts()) {
      const { name: client, staticLeases } = termsOf(host);
      const sender = {
        nodeId: nodeId(identity, "client", client),
        proven: true,
        from: { address: 0n, port: 0 },
      };
      for (const { holderId: id, prefix } of staticLeases) {
        const answer = await this.#store.confirm({ ...sender, client, holder: { id } }, [prefix]);
        if (answer.kind === "refused") refusals.set(host.metadata.name, answer.message);
      }
    }
    for (const [host, cause] of refusals) {
      if (this.#refusals.get(host) !== cause)
        this.#log.warn({ host, cause }, "cannot reserve a host's prefix");
    }
    this.#refusals = refusals;
  }
}
