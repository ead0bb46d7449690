import { randomInt } from "node:crypto";
import type { Millis } from "../core/timers.ts";
import type { UnderlayDatagram } from "../underlay/ip/underlay-socket.ts";
import { type Classification, classify } from "../wire/aero/classify.ts";
import { NO_SOURCE, SAME_SOURCE } from "../wire/inner-source.ts";
import type { Address } from "../wire/ip/address.ts";

export const LIMITS = {
  totalBytes: 32 << 20,
  neighborQueueBytes: 4 << 20,
  unknownQueueBytes: 256 << 10,
  /** A sender can make up any number of addresses, so all that are unknown share this many queues. */
  unknownQueues: 16,
  /** A queue with less than this may use the second half of the total, which floods therefore never fill. */
  quietQueueBytes: 64 << 10,
  /** A neighbor's pods that are as quiet as that may use this much beyond its queue's limit, and beyond half the total. */
  quietPodsBytes: 1 << 20,
  /**
   * A control message that has waited longer is dropped, and its sender repeats it. A busy role that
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

/** What one pod has sent, or all of a queue that is not for data. */
interface Lane<T> {
  readonly entries: Entry<T>[];
  bytes: number;
}

interface Queue<T> {
  /** By inner source, in the order of their turns. None is empty. */
  readonly lanes: Map<string, Lane<T>>;
  bytes: number;
  lastSource: string;
}

/**
 * The inbox holds what a role has read from its socket and not yet handled. The socket has one queue, which one
 * sender could keep full. Here each has its own, and they are served in turn, so a flood delays and loses only itself.
 * A neighbor's pods likewise take turns within the queue of its data.
 */
export class Inbox<T> {
  /** In the order of their turns. None is empty. */
  readonly #queues = new Map<string, Queue<T>>();
  readonly #salt = BigInt(randomInt(1 << 20, 1 << 30));
  readonly #onDrop: () => void;
  readonly #classify: (payload: Buffer) => Classification;
  #bytes = 0;

  constructor(onDrop: () => void, classifier: (payload: Buffer) => Classification = classify) {
    this.#classify = classifier;
    this.#onDrop = onDrop;
  }

  get isEmpty(): boolean {
    return this.#queues.size === 0;
  }

  /**
   * A neighbor's probes and leases wait neither behind its pods' data, nor behind what that sets off. `source` is
   * what `innerSource` gives.
   */
  add(
    now: Millis,
    { peer, payload }: UnderlayDatagram,
    neighbor: string | undefined,
    item: T,
    source: string = NO_SOURCE,
  ): void {
    const kind = this.#classify(payload);
    const isKnown = neighbor !== undefined;
    const key = isKnown ? `${neighbor} ${kind}` : this.#queueOfUnknown(peer.address);
    const queue = this.#queues.get(key) ?? { lanes: new Map(), bytes: 0, lastSource: NO_SOURCE };
    const hasPods = isKnown && kind === "data";
    if (hasPods && source !== SAME_SOURCE) queue.lastSource = source;
    const lane: Lane<T> = queue.lanes.get(queue.lastSource) ?? { entries: [], bytes: 0 };
    const bytes = payload.length + OVERHEAD_BYTES;
    const spare = hasPods && lane.bytes < LIMITS.quietQueueBytes ? LIMITS.quietPodsBytes : 0;
    const queueLimit = isKnown ? LIMITS.neighborQueueBytes + spare : LIMITS.unknownQueueBytes;
    const totalLimit =
      queue.bytes < LIMITS.quietQueueBytes ? LIMITS.totalBytes : LIMITS.totalBytes / 2 + spare;
    if (queue.bytes + bytes > queueLimit || this.#bytes + bytes > totalLimit) return void this.#onDrop();
    lane.entries.push({ item, bytes, deadline: kind === "data" ? Infinity : now + LIMITS.controlWaitMs });
    lane.bytes += bytes;
    queue.bytes += bytes;
    this.#bytes += bytes;
    queue.lanes.set(queue.lastSource, lane);
    this.#queues.set(key, queue);
  }

  take(now: Millis): T | undefined {
    for (let entry = this.#next(); entry; entry = this.#next()) {
      if (now <= entry.deadline) return entry.item;
      this.#onDrop();
    }
    return undefined;
  }

  #next(): Entry<T> | undefined {
    const entry = takeTurn(this.#queues, ({ lanes }) => takeTurn(lanes, ({ entries }) => entries.shift()));
    this.#bytes -= entry?.bytes ?? 0;
    return entry;
  }

  #queueOfUnknown(address: Address): string {
    return String(Number((address * this.#salt) % HASH_MODULUS) % LIMITS.unknownQueues);
  }
}

/** Takes an entry from the first of `waiting`, which then goes to the back, or leaves if it has no more. */
function takeTurn<Holder extends { bytes: number }, T>(
  waiting: Map<string, Holder>,
  take: (holder: Holder) => Entry<T> | undefined,
): Entry<T> | undefined {
  const [key, holder] = waiting.entries().next().value ?? [];
  const entry = holder && take(holder);
  if (key === undefined || !holder || !entry) return undefined;
  holder.bytes -= entry.bytes;
  waiting.delete(key);
  if (holder.bytes > 0) waiting.set(key, holder);
  return entry;
}
