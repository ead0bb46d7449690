/**
 * `AllowedIps` keeps neighbors' prefixes among the allowed IPs of one device's peers. It does no I/O.
 *
 * The eBPF programs cannot ask WireGuard which peer has a prefix, so they go by a copy. Each change is therefore
 * reported twice: as "changing" before the device is told, and with the new peer once it has followed.
 */
import {
  type Address,
  type Endpoint,
  overlaps,
  type Prefix,
  parsePrefix,
  prefixKey,
  sameEndpoint,
} from "../../wire/ip/address.ts";
import { INNER_PREFIX } from "../../wire/wireguard-addressing.ts";
import type { AllowedState } from "../underlay.ts";
import type { PrefixChange } from "./prefixes.ts";
import type { PeerSetting } from "./wg.ts";

export interface AllowedIpActions {
  /** Resolves with whether the device took it. The device takes changes in order. */
  change(change: PrefixChange): Promise<boolean>;
  /** Nothing unless the device has the peer with this inner address. */
  keyOf(address: Address): string | undefined;
}

interface Entry {
  readonly prefix: Prefix;
  wanted?: Endpoint;
  report?: (state: AllowedState) => void;
  /** The device has given it to `wanted`. */
  isSettled: boolean;
  /** False only when no peer has it, and no change is under way. */
  mayBeOnDevice: boolean;
  /** Counts changes, so that the outcome of one that has been overtaken is ignored. */
  version: number;
}

/** Ours: the device lists them all each time that it is read. Any more stay wrapped. */
export const MAX_ALLOWED_IPS = 32_768;

export class AllowedIps {
  readonly #actions: AllowedIpActions;
  readonly #entries = new Map<string, Entry>();
  /** By the inner address of the peer that they are wanted for. */
  readonly #byPeer = new Map<string, Set<Entry>>();
  #isRunning = false;

  constructor(actions: AllowedIpActions) {
    this.#actions = actions;
  }

  /** Gives the prefix to a peer, or to none. One that could take in another node's inner address is refused. */
  set(prefix: Prefix, peer: Endpoint | undefined, report: (state: AllowedState) => void): void {
    const known = this.#entries.get(prefixKey(prefix));
    if (known && sameEndpoint(known.wanted, peer)) return;
    if (!known && (overlaps(prefix, INNER_PREFIX) || this.#entries.size >= MAX_ALLOWED_IPS)) return;
    const entry = known ?? this.#add(prefix);
    entry.report = report;
    this.#want(entry, peer);
    if (this.#isRunning) this.#apply(entry);
  }

  /** The peer is about to be removed or set up afresh, which takes its prefixes away. */
  suspend(address: Address): void {
    for (const entry of this.#isRunning ? this.#of(address) : []) this.#unsettle(entry);
  }

  /** The device has the peer now. */
  resume(address: Address): void {
    for (const entry of this.#isRunning ? this.#of(address) : []) if (!entry.isSettled) this.#apply(entry);
  }

  /** Nothing is known of the device until `start`. */
  stop(): void {
    this.#isRunning = false;
  }

  /** The device holds these. A prefix that is where it should be is left alone, so its flows lose nothing. */
  start(kept: readonly PeerSetting[]): void {
    const onDevice = this.#read(kept);
    this.#isRunning = true;
    for (const entry of this.#entries.values()) {
      entry.mayBeOnDevice = onDevice.has(entry);
      entry.isSettled = this.#isAsWanted(entry, onDevice.get(entry));
      entry.version++;
      if (entry.isSettled) entry.report?.(entry.wanted ?? "none");
      else this.#apply(entry);
    }
  }

  /** Repeats the changes that have failed, and undoes those that others have made. */
  observe(settings: readonly PeerSetting[]): void {
    if (!this.#isRunning || settings.length === 0) return;
    const entries = [...this.#entries.values()];
    // Parsing thousands of prefixes would hold up the role, so counting comes first.
    const isAsExpected =
      entries.every(({ isSettled, mayBeOnDevice }) => isSettled || !mayBeOnDevice) &&
      settings.every(
        ({ address, prefixes = [] }) =>
          prefixes.length === this.#of(address).filter((it) => it.isSettled).length,
      );
    if (isAsExpected) return;
    const onDevice = this.#read(settings);
    for (const entry of this.#entries.values()) {
      entry.mayBeOnDevice ||= onDevice.has(entry);
      if (!entry.isSettled || !this.#isAsWanted(entry, onDevice.get(entry))) this.#apply(entry);
    }
  }

  #apply(entry: Entry): void {
    const { prefix, wanted } = entry;
    const key = wanted && this.#actions.keyOf(wanted.address);
    if (!key && !entry.mayBeOnDevice) return void this.#clear(entry);
    const version = this.#unsettle(entry);
    entry.mayBeOnDevice = true;
    void this.#actions.change({ kind: "prefix", prefix, key }).then((isTaken) => {
      if (!isTaken || entry.version !== version) return;
      if (!key) return void this.#clear(entry);
      entry.isSettled = true;
      entry.report?.(wanted);
    });
  }

  #unsettle(entry: Entry): number {
    entry.isSettled = false;
    entry.report?.("changing");
    return ++entry.version;
  }

  #clear(entry: Entry): void {
    entry.isSettled = entry.mayBeOnDevice = false;
    entry.report?.("none");
    if (!entry.wanted) this.#entries.delete(prefixKey(entry.prefix));
  }

  #isAsWanted({ wanted }: Entry, key: string | undefined): boolean {
    return wanted !== undefined && key !== undefined && key === this.#actions.keyOf(wanted.address);
  }

  /** The key of the peer that has each prefix. A prefix that nobody has asked for gets an entry, to be removed by. */
  #read(settings: readonly PeerSetting[]): Map<Entry, string> {
    const entryOf = (prefix: Prefix): Entry => this.#entries.get(prefixKey(prefix)) ?? this.#add(prefix);
    return new Map(
      settings.flatMap(({ key, prefixes = [] }) => prefixes.map((text) => [entryOf(parsePrefix(text)), key])),
    );
  }

  #add(prefix: Prefix): Entry {
    const entry = { prefix, isSettled: false, mayBeOnDevice: false, version: 0 };
    this.#entries.set(prefixKey(prefix), entry);
    return entry;
  }

  #want(entry: Entry, peer: Endpoint | undefined): void {
    const [before, after] = [entry.wanted?.address.toString(16), peer?.address.toString(16)];
    entry.wanted = peer;
    const siblings = before === undefined ? undefined : this.#byPeer.get(before);
    siblings?.delete(entry);
    if (before !== undefined && siblings?.size === 0) this.#byPeer.delete(before);
    if (after !== undefined)
      this.#byPeer.set(after, (this.#byPeer.get(after) ?? new Set<Entry>()).add(entry));
  }

  #of(address: Address): Entry[] {
    return [...(this.#byPeer.get(address.toString(16)) ?? [])];
  }
}
