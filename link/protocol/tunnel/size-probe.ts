/** A size probe finds a tunnel's MTU without ICMP, in a format that can ask its far end what has arrived: SEAL. */

import type { Clock } from "../../core/steps.ts";
import type { Signaling } from "../../encap/encapsulation.ts";
import { type ProbeKind, Prober } from "../paths/prober.ts";

// Ours.
const INTERVAL_MS = 30_000;
const ANSWER_WAIT_MS = 1_000;
const SIZES = [1500, 1450, 1400, 1350, 1280, 1000, 576];

export class SizeProbe implements ProbeKind {
  readonly rememberedRounds = 1;
  /** Traffic starts each round, so that an idle tunnel is silent. */
  readonly isOnDemand = true;
  readonly prober: Prober;
  readonly #clock: Clock;
  readonly #signaling: Signaling;
  readonly #sizes: readonly number[];
  readonly #onMtu: (mtu: number) => void;
  #largest = 0;

  /** `onMtu` takes the largest size of a round that was answered, if any was. */
  constructor(clock: Clock, signaling: Signaling, least: number, most: number, onMtu: (mtu: number) => void) {
    this.prober = new Prober(clock, this);
    this.#clock = clock;
    this.#signaling = signaling;
    this.#sizes = [most, ...SIZES.filter((size) => size < most && size >= least)];
    this.#onMtu = onMtu;
  }

  interval(): number {
    return INTERVAL_MS;
  }

  beginRound(): readonly number[] {
    this.#largest = 0;
    this.#clock.after(ANSWER_WAIT_MS, () => {
      if (this.#largest > 0) this.#onMtu(this.#largest);
    });
    return this.#sizes;
  }

  send(size: number): string {
    return this.#signaling.sendProbe(size);
  }

  onAnswer(size: number): boolean {
    this.#largest = Math.max(this.#largest, size);
    return false;
  }
}
