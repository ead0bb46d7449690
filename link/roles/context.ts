import { type Address, type Endpoint, familyOf } from "../wire/address.ts";
import { type DropReason, drop } from "../wire/drop.ts";
import type { LinkPreference } from "../wire/link-preference.ts";
import type { Effect } from "./effects.ts";
import type { ForwardingTable } from "./forwarding-table.ts";
import type { StationId } from "./identity.ts";
import type { LinkSettings } from "./model.ts";
import { type Millis, type Timer, Timers } from "./timers.ts";

/** All that a role may ask of the world. */
export interface Environment {
  randomBytes(count: number): Buffer;
  /** Milliseconds since 1970, for Timestamp options only. */
  wallClock(): number;
  /** The MTU of the interface by which this underlay leads to the peer, or 0 if it does not. */
  underlayMtu(underlay: number, peer: Address): number;
  /** What a Server tells the correspondents of one of its Clients: at most 256 bytes, opaque to the roles. */
  introduction?(client: StationId): Buffer | undefined;
}

/** One of the networks beneath the link: an underlying interface of draft-templin-aerolink-55 §3.4. */
export interface Underlay {
  /** Its link ID, 0 to 255. */
  readonly id: number;
  /** The entry for DSCP 0 also stands for every DSCP that has none. */
  readonly preferences: readonly LinkPreference[];
  /** Best first. A datagram leaves from the first of its family. */
  readonly addresses: readonly Address[];
  /** It has carrier. */
  readonly up: boolean;
}

export interface RoleConfig {
  readonly settings: LinkSettings;
  readonly underlays: readonly Underlay[];
  /**
   * Set if traffic for addresses off the link goes by the Relays (draft-templin-aerolink-55 §3.9). It
   * leaves and enters through the Client on a Relay's node: there, each of the two has the other as `gateway`.
   */
  readonly outside?: { readonly gateway?: Endpoint };
}

export interface RoleOptions {
  /** The role's own UDP port. */
  readonly port: number;
  readonly config: RoleConfig;
  readonly environment: Environment;
  /** It may already hold what the kernel kept from before a restart. */
  readonly table: ForwardingTable;
}

/** What the parts of one role share: the time of the event in hand, its timers and its output. */
export class Context {
  readonly environment: Environment;
  readonly table: ForwardingTable;
  readonly timers: Timers = new Timers();
  readonly #port: number;
  #effects: Effect[] = [];
  config: RoleConfig;
  now: Millis = 0;

  constructor(options: RoleOptions) {
    this.environment = options.environment;
    this.table = options.table;
    this.#port = options.port;
    this.config = options.config;
  }

  get settings(): LinkSettings {
    return this.config.settings;
  }

  /** Our end of the path to an address, if we have one of its family. */
  localEndpoint(peer: Address): Endpoint | undefined {
    const address = this.config.addresses.find((own) => familyOf(own) === familyOf(peer));
    return address === undefined ? undefined : { address, port: this.#port };
  }

  /** Handles one event, and returns what came of it. */
  step(now: Millis, handle: () => void): Effect[] {
    this.now = now;
    this.#effects = [];
    handle();
    return this.#effects;
  }

  emit(effect: Effect): void {
    this.#effects.push(effect);
  }

  drop(reason: DropReason): void {
    this.emit(drop(reason));
  }

  after(delayMs: number, action: () => void): Timer {
    return this.timers.at(this.now + delayMs, action);
  }

  randomWord(): number {
    return this.environment.randomBytes(4).readUInt32BE(0);
  }
}
