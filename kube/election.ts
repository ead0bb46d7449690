import { setTimeout as sleep } from "node:timers/promises";
import { LEASES, type Lease } from "../api/kinds.ts";
import { messageOf } from "../process/errors.ts";
import type { Logger } from "../process/log.ts";
import type { ApiClient } from "./client/client.ts";
import { isAlreadyExists, isConflict } from "./client/errors.ts";

const ELECTION_LEASE = "aerolink-operator";

/** A standby takes over when it has seen no renewal for this long. */
const LEASE_SECONDS = 15;
/** The leader acts for this long after a renewal. Shorter than the lease, so it stops first. */
const VALID_MS = 10_000;
const RETRY_MS = 2_000;

export interface ElectionOptions {
  readonly namespace: string;
  /** The pod's name, so that a restarted container resumes without waiting for its own lease. */
  readonly identity: string;
  readonly log: Logger;
  readonly onElected: () => void;
}

/**
 * An Election picks one leader among the operators, by a Kubernetes Lease. Only elapsed time is compared, never
 * two machines' clocks. While the API server is unreachable, the leader stops acting but does not give up, and a
 * standby does not count that time.
 */
export class Election {
  readonly #api: ApiClient;
  readonly #options: ElectionOptions;
  #elected = false;
  #validUntil = 0;
  #failure: string | undefined = "the leader's Lease has not been read yet";
  /** Another holder's last renewal, and when we first saw it. */
  #observed: { readonly resourceVersion: string; readonly at: number } | undefined;

  constructor(api: ApiClient, options: ElectionOptions) {
    this.#api = api;
    this.#options = options;
  }

  /** Whether it is certain, right now, that no other operator acts. */
  get leading(): boolean {
    return performance.now() < this.#validUntil;
  }

  /** Why the Lease cannot be read or written. */
  get failure(): string | undefined {
    return this.#failure;
  }

  /** Takes part until the signal. Rejects if we were the leader and another has taken over. */
  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      const rival = await this.#contend().catch((error: unknown) => this.#noteFailure(error));
      if (rival && this.#elected) {
        this.#validUntil = 0;
        throw new Error(`lost the leadership to ${rival}`);
      }
      await sleep(RETRY_MS, undefined, { signal }).catch(() => {});
    }
  }

  /** Lets a standby take over at once. Call it after `run` and all work have ended. */
  async resign(): Promise<void> {
    if (!this.leading) return;
    this.#validUntil = 0;
    try {
      const lease = await this.#read();
      if (lease?.spec?.holderIdentity !== this.#options.identity) return;
      await this.#api.replace(LEASES, { ...lease, spec: { ...lease.spec, holderIdentity: "" } });
    } catch (error) {
      this.#noteFailure(error);
    }
  }

  /** Takes or renews the Lease, or returns who holds it. */
  async #contend(): Promise<string | undefined> {
    const began = performance.now();
    const lease = await this.#read();
    const holder = lease?.spec?.holderIdentity;
    if (holder && holder !== this.#options.identity && (this.#elected || !this.#hasLapsed(lease))) {
      this.#failure = undefined;
      return holder;
    }
    await this.#claim(lease);
    this.#failure = undefined;
    this.#validUntil = began + VALID_MS;
    if (!this.#elected) {
      this.#elected = true;
      this.#options.onElected();
    }
    return undefined;
  }

  #read(): Promise<Lease | undefined> {
    return this.#api.get(LEASES, { name: ELECTION_LEASE, namespace: this.#options.namespace });
  }

  #hasLapsed({ metadata: { resourceVersion }, spec }: Lease): boolean {
    const now = performance.now();
    if (this.#observed?.resourceVersion !== resourceVersion) this.#observed = { resourceVersion, at: now };
    return now - this.#observed.at > 1000 * (spec?.leaseDurationSeconds ?? LEASE_SECONDS);
  }

  async #claim(lease: Lease | undefined): Promise<void> {
    const { identity, namespace } = this.#options;
    // A Lease's times must have six decimals.
    const now = new Date().toISOString().replace("Z", "000Z");
    const held = {
      holderIdentity: identity,
      leaseDurationSeconds: LEASE_SECONDS,
      renewTime: now,
    };
    if (!lease) {
      await this.#api.create(LEASES, {
        metadata: { name: ELECTION_LEASE, namespace },
        spec: { ...held, acquireTime: now },
      });
      return;
    }
    const takeover = lease.spec?.holderIdentity !== identity && {
      acquireTime: now,
      leaseTransitions: (lease.spec?.leaseTransitions ?? 0) + 1,
    };
    await this.#api.replace(LEASES, { ...lease, spec: { ...lease.spec, ...held, ...takeover } });
  }

  #noteFailure(error: unknown): undefined {
    // The holder may be as cut off as we are. It gets a whole lease to renew once the API is back.
    this.#observed = undefined;
    if (isConflict(error) || isAlreadyExists(error)) return;
    const failure = messageOf(error);
    if (failure !== this.#failure) this.#options.log.warn({ failure }, "cannot use the leader's Lease");
    this.#failure = failure;
  }
}
