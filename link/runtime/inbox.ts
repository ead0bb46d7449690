/**
 * What a station has read from its socket and not yet handled. The socket has one queue, which one sender
 * could keep full. Here each has a lane, and the lanes take turns, so a flood delays and loses only itself.
 */
import { randomInt } from "node:crypto";
import type { UnderlayDatagram } from "../datapath/underlay-socket.ts";
import { looksLikeControl } from "../wire/seal.ts";

export const INBOX_LIMITS = {
  totalBytes: 32 << 20,
  neighborLaneBytes: 4 << 20,
  strangerLaneBytes: 256 << 10,
  /** A sender can make up any number of addresses, so all that are unknown share this many lanes. */
  strangerLanes: 16,
  /** A lane with less than this may use the second half of the total, which floods therefore never fill. */
  quietLaneBytes: 64 << 10,
} as const;

/** What a waiting datagram costs besides its payload. */
const OVERHEAD_BYTES = 512;
const HASH_MODULUS = 2n ** 31n - 1n;

interface Lane<T> {
  readonly entries: { readonly item: T; readonly bytes: number }[];
  bytes: number;
}

export class Inbox<T> {
  /** In the order of their turns. None is empty. */
  readonly #lanes = new Map<string, Lane<T>>();
  readonly #salt = BigInt(randomInt(1 << 20, 1 << 30));
  #bytes = 0;

  get isEmpty(): boolean {
    return this.#lanes.size === 0;
  }

  /** Returns false if there is no room. A neighbor's control messages do not wait behind its data. */
  add({ peer, payload }: UnderlayDatagram, neighbor: string | undefined, item: T): boolean {
    const { totalBytes, neighborLaneBytes, strangerLaneBytes, strangerLanes, quietLaneBytes } = INBOX_LIMITS;
    const key =
      neighbor === undefined
        ? String(Number((peer.address * this.#salt) % HASH_MODULUS) % strangerLanes)
        : `${neighbor} ${looksLikeControl(payload)}`;
    const lane = this.#lanes.get(key) ?? { entries: [], bytes: 0 };
    const bytes = payload.length + OVERHEAD_BYTES;
    if (lane.bytes + bytes > (neighbor === undefined ? strangerLaneBytes : neighborLaneBytes)) return false;
    if (this.#bytes + bytes > (lane.bytes < quietLaneBytes ? totalBytes : totalBytes / 2)) return false;
    lane.entries.push({ item, bytes });
    lane.bytes += bytes;
    this.#bytes += bytes;
    this.#lanes.set(key, lane);
    return true;
  }

  take(): T | undefined {
    const [key, lane] = this.#lanes.entries().next().value ?? [];
    const entry = lane?.entries.shift();
    if (key === undefined || !lane || !entry) return undefined;
    lane.bytes -= entry.bytes;
    this.#bytes -= entry.bytes;
    this.#lanes.delete(key);
    if (lane.entries.length > 0) this.#lanes.set(key, lane);
    return entry.item;
  }
}
