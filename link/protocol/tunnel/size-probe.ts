/** A size probe finds a tunnel's MTU without ICMP, in a format that can ask its far end what has arrived: SEAL. */

import type { Clock } from "../../core/steps.ts";
import type { Signaling } from "../../encap/encapsulation.ts";
import { type ProbeKind, Prober } from "../paths/prober.ts";

// Ours.
const INTERVAL_MS = 30_000;
const ANSWER_WAIT_MS = 1_000;
const SIZES = [1500, 1450, 1400, 1350, 1280, 1000, 576];

export interface SizeProbeOptions {
  readonly leastMtu: number;
  readonly firstHopMtu: number;
  /** Takes the largest size of a round that was answered, if any was. */
  onMtu(mtu: number): void;
}

export class SizeProbe implements ProbeKind {
  readonly rememberedRounds = 1;
  /** Traffic starts each round, so that an idle tunnel is silent. */
  readonly isOnDemand = true;
  readonly prober: Prober;
  readonly #clock: Clock;
  readonly #signaling: Signaling;
  readonly #options: SizeProbeOptions;
  #largest = 0;

  constructor(clock: Clock, signaling: Signaling, options: SizeProbeOptions) {
    this.prober = new Prober(clock, this);
    this.#clock = clock;
    this.#signaling = signaling;
    this.#options = options;
  }

  interval(): number {
    return INTERVAL_MS;
  }

  beginRound(): number[] {
    const { leastMtu, firstHopMtu, onMtu } = this.#options;
    this.#largest = 0;
    this.#clock.after(ANSWER_WAIT_MS, () => {
      if (this.#largest > 0) onMtu(this.#largest);
    });
    return [firstHopMtu, ...SIZES.filter((size) => size < firstHopMtu && size >= leastMtu)];
  }

  send(size: number): string {
    return this.#signaling.sendProbe(size);
  }

  onAnswer(size: number): boolean {
    this.#largest = Math.max(this.#largest, size);
    return false;
  }
}
