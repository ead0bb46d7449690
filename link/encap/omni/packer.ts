/** Joins small packets for one neighbor into a super-packet: draft-templin-6man-omni-47 §6.11. */

import type { Timer } from "../../core/timers.ts";
import { MAX_PACKED } from "../../wire/omni/oal/oal-packet.ts";
import type { LinkContext } from "../context.ts";
import { omniOf } from "./addresses.ts";

/** Ours. Further packets go at once. Each batch holds at most one path's worth of bytes. */
const MAX_BATCHES = 1024;

interface Batch {
  readonly packets: Buffer[];
  readonly timer: Timer;
  readonly send: (payload: Buffer) => void;
  bytes: number;
}

export class Packer {
  readonly #context: LinkContext;
  readonly #batches = new Map<string, Batch>();

  constructor(context: LinkContext) {
    this.#context = context;
  }

  /** Packets with one `key` keep their order, and go by the first one's `send`. No batch grows past `room`. */
  add(key: string, packet: Buffer, room: number, send: Batch["send"]): void {
    if ((this.#batches.get(key)?.bytes ?? 0) + packet.length > room) this.#flush(key);
    let batch = this.#batches.get(key);
    if (!batch && (2 * packet.length > room || this.#batches.size >= MAX_BATCHES)) return void send(packet);
    if (!batch) {
      const timer = this.#context.after(omniOf(this.#context).packingDelayMs, () => this.#flush(key));
      batch = { packets: [], timer, send, bytes: 0 };
      this.#batches.set(key, batch);
    }
    batch.bytes += packet.length;
    if (batch.packets.push(packet) === MAX_PACKED) this.#flush(key);
  }

  #flush(key: string): void {
    const batch = this.#batches.get(key);
    this.#batches.delete(key);
    batch?.timer.cancel();
    batch?.send(Buffer.concat(batch.packets));
  }
}
