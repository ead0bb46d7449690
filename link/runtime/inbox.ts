/**
 * What a station has read from its socket and not yet handled. The socket has one queue, which one sender
 * could keep full. Here each has a lane, and the lanes take turns, so a flood delays and loses only itself.
 */
import { randomInt } from "node:crypto";
import type { Millis } from "../core/timers.ts";
import type { UnderlayDatagram } from "../underlay/ip/underlay-socket.ts";
import { type Classification, classify } from "../wire/aero/classify.ts";
import type { Address } from "../wire/ip/address.ts";

export const LIMITS = {
  totalBytes: 32 << 20,
  neighborLaneBytes: 4 << 20,
  strangerLaneBytes: 256 << 10,
  /** A sender can make up any number of addresses, so all that are unknown share this many lanes. */
  strangerLanes: 16,
  /** A lane with less than this may use the second half of the total, which floods therefore never fill. */
  quietLaneBytes: 64 << 10,
  /**
   * A control message that has waited longer is dropped, and its sender repeats it. A busy station that
   * answered them all, but late, would be taken for dead, be probed the more, and never catch up.
   */
  controlWaitMs: 400,
} as const;

/** What a waiting datagram costs besides its payload. */
const OVERHEAD_BYTES = 512;
const HASH_MODULUS = 2n ** 31n - 1n;

interface Entry<T> {
  readonly item: T;
  readonly bytes: number;
  readonly deadline: Millis;
}

interface Lane<T> {
  readonly entries: Entry<T>[];
  bytes: number;
}

export class Inbox<T> {
  /** In the order of their turns. None is empty. */
  readonly #lanes = new Map<string, Lane<T>>();
  readonly #salt = BigInt(randomInt(1 << 20, 1 << 30));
  readonly #onDrop: () => void;
  readonly #glance: (payload: Buffer) => Classification;
  #bytes = 0;

  constructor(onDrop: () => void, glance: (payload: Buffer) => Classification = classify) {
    this.#glance = glance;
    this.#onDrop = onDrop;
  }

  get isEmpty(): boolean {
    return this.#lanes.size === 0;
  }

  /** A neighbor's probes and leases wait neither behind its pods' data, nor behind what that sets off. */
  add(now: Millis, { peer, payload }: UnderlayDatagram, neighbor: string | undefined, item: T): void {
    const kind = this.#glance(payload);
    const key = neighbor === undefined ? this.#strangerLane(peer.address) : `${neighbor} ${kind}`;
    const lane = this.#lanes.get(key) ?? { entries: [], bytes: 0 };
    const bytes = payload.length + OVERHEAD_BYTES;
    const laneLimit = neighbor === undefined ? LIMITS.strangerLaneBytes : LIMITS.neighborLaneBytes;
    const totalLimit = lane.bytes < LIMITS.quietLaneBytes ? LIMITS.totalBytes : LIMITS.totalBytes / 2;
    if (lane.bytes + bytes > laneLimit || this.#bytes + bytes > totalLimit) return void this.#onDrop();
    lane.entries.push({ item, bytes, deadline: kind === "data" ? Infinity : now + LIMITS.controlWaitMs });
    lane.bytes += bytes;
    this.#bytes += bytes;
    this.#lanes.set(key, lane);
  }

  take(now: Millis): T | undefined {
    for (let entry = this.#next(); entry; entry = this.#next()) {
      if (now <= entry.deadline) return entry.item;
      this.#onDrop();
    }
    return undefined;
  }

  #next(): Entry<T> | undefined {
    const [key, lane] = this.#lanes.entries().next().value ?? [];
    const entry = lane?.entries.shift();
    if (key === undefined || !lane || !entry) return undefined;
    lane.bytes -= entry.bytes;
    this.#bytes -= entry.bytes;
    this.#lanes.delete(key);
    if (lane.entries.length > 0) this.#lanes.set(key, lane);
    return entry;
  }

  #strangerLane(address: Address): string {
    return String(Number((address * this.#salt) % HASH_MODULUS) % LIMITS.strangerLanes);
  }
}
