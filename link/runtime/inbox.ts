import { randomInt } from "node:crypto";
import type { Millis } from "../core/timers.ts";
import type { UnderlayDatagram } from "../underlay/ip/underlay-socket.ts";
import { type Classification, classify } from "../wire/aero/classify.ts";
import type { Address } from "../wire/ip/address.ts";

export const LIMITS = {
  totalBytes: 32 << 20,
  neighborQueueBytes: 4 << 20,
  unknownQueueBytes: 256 << 10,
  /** A sender can make up any number of addresses, so all that are unknown share this many queues. */
  unknownQueues: 16,
  /** A queue with less than this may use the second half of the total, which floods therefore never fill. */
  quietQueueBytes: 64 << 10,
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

interface Queue<T> {
  readonly entries: Entry<T>[];
  bytes: number;
}

/**
 * The inbox holds what a role has read from its socket and not yet handled. The socket has one queue, which one
 * sender could keep full. Here each has its own, and they are served in turn, so a flood delays and loses only itself.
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

  /** A neighbor's probes and leases wait neither behind its pods' data, nor behind what that sets off. */
  add(now: Millis, { peer, payload }: UnderlayDatagram, neighbor: string | undefined, item: T): void {
    const kind = this.#classify(payload);
    const key = neighbor === undefined ? this.#queueOfUnknown(peer.address) : `${neighbor} ${kind}`;
    const queue = this.#queues.get(key) ?? { entries: [], bytes: 0 };
    const bytes = payload.length + OVERHEAD_BYTES;
    const queueLimit = neighbor === undefined ? LIMITS.unknownQueueBytes : LIMITS.neighborQueueBytes;
    const totalLimit = queue.bytes < LIMITS.quietQueueBytes ? LIMITS.totalBytes : LIMITS.totalBytes / 2;
    if (queue.bytes + bytes > queueLimit || this.#bytes + bytes > totalLimit) return void this.#onDrop();
    queue.entries.push({ item, bytes, deadline: kind === "data" ? Infinity : now + LIMITS.controlWaitMs });
    queue.bytes += bytes;
    this.#bytes += bytes;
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
    const [key, queue] = this.#queues.entries().next().value ?? [];
    const entry = queue?.entries.shift();
    if (key === undefined || !queue || !entry) return undefined;
    queue.bytes -= entry.bytes;
    this.#bytes -= entry.bytes;
    this.#queues.delete(key);
    if (queue.entries.length > 0) this.#queues.set(key, queue);
    return entry;
  }

  #queueOfUnknown(address: Address): string {
    return String(Number((address * this.#salt) % HASH_MODULUS) % LIMITS.unknownQueues);
  }
}
