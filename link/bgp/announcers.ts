import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import type { Delegation, InfraNode, RelaySet } from "../protocol/model.ts";
import { type Prefix, prefixKey } from "../wire/ip/address.ts";
import { RouteAnnouncer } from "./announcer.ts";
import type { SpeakerOptions } from "./speaker.ts";

/** On a link with no sets, this one's instance serves all the Relays. */
const FIRST_SET = 0;

/**
 * RouteAnnouncers runs one `RouteAnnouncer` for each set of Relays, and gives each the prefixes of its set (draft-
 * templin-aerolink-55 §3.7).
 */
export class RouteAnnouncers {
  readonly #options: SpeakerOptions;
  readonly #instances = new Map<number, RouteAnnouncer>();
  /** Sets can change at any time, so this has also those that no instance announces now. */
  readonly #delegations = new Map<string, Delegation>();

  static async start(options: SpeakerOptions): Promise<RouteAnnouncers> {
    const first = new RouteAnnouncer(options);
    await first.start();
    return new RouteAnnouncers(options, first);
  }

  private constructor(options: SpeakerOptions, first: RouteAnnouncer) {
    this.#options = options;
    this.#instances.set(FIRST_SET, first);
  }

  /** A set's instance stays, idle, when the set goes. */
  configure(self: InfraNode, relays: readonly InfraNode[], sets?: readonly RelaySet[]): void {
    for (const { set } of sets ?? []) if (!this.#instances.has(set)) this.#add(set, self);
    for (const [number, instance] of this.#instances) {
      const set = sets?.find((it) => it.set === number);
      const isWhole = !sets && number === FIRST_SET;
      instance.configure(self, isWhole ? relays : relays.filter(({ id }) => set?.relays.includes(id)));
      const prefixes = isWhole ? undefined : (set?.prefixes ?? []);
      if (isDeepStrictEqual(prefixes, instance.ranges)) continue;
      instance.ranges = prefixes;
      for (const delegation of this.#delegations.values()) instance.announce(delegation);
    }
  }

  get sessionCount(): number {
    return this.#instances.values().reduce((sum, instance) => sum + instance.established().length, 0);
  }

  announce(delegation: Delegation): void {
    this.#delegations.set(prefixKey(delegation.prefix), delegation);
    for (const instance of this.#instances.values()) instance.announce(delegation);
  }

  withdraw(prefix: Prefix): void {
    this.#delegations.delete(prefixKey(prefix));
    for (const instance of this.#instances.values()) instance.withdraw(prefix);
  }

  async stop(): Promise<void> {
    await Promise.all(this.#instances.values().map((instance) => instance.stop()));
  }

  #add(set: number, self: InfraNode): void {
    const runDir = join(this.#options.runDir, `set-${set}`);
    mkdirSync(runDir, { recursive: true, mode: 0o700 });
    const log = this.#options.log.child({ set });
    const instance = new RouteAnnouncer({ ...this.#options, self, runDir, log });
    instance.ranges = [];
    instance.begin();
    this.#instances.set(set, instance);
  }
}
