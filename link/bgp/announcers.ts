import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import type { Delegation, InfraNode, RelaySet } from "../protocol/model.ts";
import { covers, type Prefix, prefixKey } from "../wire/ip/address.ts";
import { RouteAnnouncer } from "./announcer.ts";
import type { SpeakerOptions } from "./speaker.ts";

interface Instance {
  readonly announcer: RouteAnnouncer;
  /** Unset: it announces everything. */
  prefixes: readonly Prefix[] | undefined;
}

/** On a link with no sets, this one's instance serves all the Relays. */
const FIRST_SET = 0;

/**
 * RouteAnnouncers runs one `RouteAnnouncer` for each set of Relays, and gives each the prefixes of its set (draft-
 * templin-aerolink-55 §3.7).
 */
export class RouteAnnouncers {
  readonly #options: SpeakerOptions;
  readonly #instances = new Map<number, Instance>();
  /** Sets can change at any time, so this has also those that no instance announces now. */
  readonly #delegations = new Map<string, Delegation>();

  static async start(options: SpeakerOptions): Promise<RouteAnnouncers> {
    return new RouteAnnouncers(options, await RouteAnnouncer.start(options));
  }

  private constructor(options: SpeakerOptions, first: RouteAnnouncer) {
    this.#options = options;
    this.#instances.set(FIRST_SET, { announcer: first, prefixes: undefined });
  }

  /** A set's instance stays, idle, when the set goes. */
  configure(self: InfraNode, relays: readonly InfraNode[], sets?: readonly RelaySet[]): void {
    for (const { set } of sets ?? []) if (!this.#instances.has(set)) this.#add(set, self);
    for (const [number, instance] of this.#instances) {
      const set = sets?.find((it) => it.set === number);
      const isWhole = !sets && number === FIRST_SET;
      instance.announcer.configure(
        self,
        isWhole ? relays : relays.filter(({ id }) => set?.relays.includes(id)),
      );
      const prefixes = isWhole ? undefined : (set?.prefixes ?? []);
      if (isDeepStrictEqual(prefixes, instance.prefixes)) continue;
      instance.prefixes = prefixes;
      for (const delegation of this.#delegations.values()) tell(instance, delegation);
    }
  }

  get sessionCount(): number {
    return this.#instances.values().reduce((sum, { announcer }) => sum + announcer.established().length, 0);
  }

  announce(delegation: Delegation): void {
    this.#delegations.set(prefixKey(delegation.prefix), delegation);
    for (const instance of this.#instances.values()) tell(instance, delegation);
  }

  withdraw(prefix: Prefix): void {
    this.#delegations.delete(prefixKey(prefix));
    for (const { announcer } of this.#instances.values()) announcer.withdraw(prefix);
  }

  async stop(): Promise<void> {
    await Promise.all(this.#instances.values().map(({ announcer }) => announcer.stop()));
  }

  #add(set: number, self: InfraNode): void {
    const runDir = join(this.#options.runDir, `set-${set}`);
    mkdirSync(runDir, { recursive: true, mode: 0o700 });
    const announcer = RouteAnnouncer.begin({
      ...this.#options,
      self,
      runDir,
      log: this.#options.log.child({ set }),
    });
    this.#instances.set(set, { announcer, prefixes: [] });
  }
}

function tell({ announcer, prefixes }: Instance, delegation: Delegation): void {
  if (!prefixes || prefixes.some((range) => covers(range, delegation.prefix))) announcer.announce(delegation);
  else announcer.withdraw(delegation.prefix);
}
