/** Fragments the inner packet, for formats that cannot do it themselves: draft-generic-v6ops-tunmtu-02 §3 and §4. */

import { RateLimit } from "../../core/rate-limit.ts";
import type { Clock } from "../../core/steps.ts";
import { IPV6_MIN_MTU, type IpPacket } from "../../wire/ip/ip.ts";
import { fragmentIp, isAtomic } from "../../wire/ip/ip-fragments.ts";

/** Above this, a packet that forbids fragmenting is never fragmented. */
export const MAX_INNER_FRAGMENTED = 1500;
const PIECE_BYTES = { least: 500, most: 1000 } as const;
/** What a second fragment's headers and the rounding take, so that two are enough. */
const HEADROOM = 64;
/** An IPv4 Identification must not come again within 60 s. */
const IPV4_PER_SECOND = Math.floor(0xffff / 61);

export class InnerFragments {
  readonly #clock: Clock;
  readonly #ipv4 = new RateLimit(IPV4_PER_SECOND);
  #identification: number;

  constructor(clock: Clock) {
    this.#clock = clock;
    this.#identification = clock.randomWord();
  }

  /** Takes a packet that does not fit `room`. Returns nothing if it may not be fragmented, and an empty list over the rate limit. */
  fragment(packet: IpPacket, room: number): Buffer[] | undefined {
    const clock = this.#clock;
    const { length } = packet.bytes;
    const { least, most } = PIECE_BYTES;
    if (length <= IPV6_MIN_MTU || room < least || (length > MAX_INNER_FRAGMENTED && isAtomic(packet)))
      return undefined;
    if (packet.family === 4 && isAtomic(packet) && !this.#ipv4.take(clock.now)) {
      clock.drop("limit");
      return [];
    }
    // Lengths are random, so that two packets with one Identification are unlikely to fit together.
    const largest = Math.min(most, room);
    const smallest = Math.min(
      largest,
      Math.max(least, length <= MAX_INNER_FRAGMENTED ? length - largest + HEADROOM : 0),
    );
    this.#identification = (this.#identification + 1) >>> 0;
    let isFirst = true;
    return fragmentIp(packet, this.#identification, () => {
      const isLast = !isFirst && length <= MAX_INNER_FRAGMENTED;
      isFirst = false;
      return isLast ? largest : smallest + (clock.randomWord() % (largest - smallest + 1));
    });
  }
}
