/**
 * A `ReplayWindow` remembers which of one sender's messages have been accepted. Within one epoch of the sender
 * it goes by sequence numbers, as IPsec does. Across the sender's restarts it goes by timestamps.
 */

import { SlidingWindow, WINDOW } from "../../core/sliding-window.ts";
import type { SignatureBlock } from "../../wire/aero/signature.ts";

type Numbered = Pick<SignatureBlock, "epoch" | "sequence" | "timestamp">;

export class ReplayWindow {
  #epoch: string | undefined;
  #highest = 0;
  #taken = new SlidingWindow();
  #latest = 0;
  /** Whatever was taken in the sender's earlier epochs is no later than this. */
  #floor = 0;

  /** The highest timestamp taken. Once it has expired, so has all that the window guards against. */
  get latest(): number {
    return this.#latest;
  }

  isNew({ epoch, sequence, timestamp }: Numbered): boolean {
    if (epoch !== this.#epoch) return timestamp > this.#latest;
    return timestamp > this.#floor && this.#taken.isNew(this.#highest - sequence);
  }

  /**
   * Whether the message has the sender's epoch and a nearby number. Only someone who sees the sender's
   * messages can forge that.
   */
  continues({ epoch, sequence }: Numbered): boolean {
    return epoch === this.#epoch && Math.abs(sequence - this.#highest) < WINDOW;
  }

  /** For a message that is new and proven. Returns whether it is the sender's newest so far. */
  take({ epoch, sequence, timestamp }: Numbered): boolean {
    if (epoch !== this.#epoch) {
      this.#epoch = epoch;
      this.#floor = this.#latest;
      this.#highest = sequence;
      this.#taken = new SlidingWindow();
    }
    this.#taken.take(this.#highest - sequence);
    this.#highest = Math.max(this.#highest, sequence);
    this.#latest = Math.max(this.#latest, timestamp);
    return sequence === this.#highest;
  }
}
