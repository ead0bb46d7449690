/**
 * A `PathSize` finds one path's MTU from the answers to padded probes (draft-templin-aerolink-55 §3.13). Those cost
 * as much as data does, so they are sent only after large data, on an ICMP error, and to look for a larger size.
 * A size is given up only when smaller probes are answered: silence says nothing of sizes.
 */

import { MAX_RETRY } from "../../core/constants.ts";
import type { Millis } from "../../core/timers.ts";
import { IPV6_MIN_MTU } from "../../wire/ip/ip.ts";
import type { PathUse } from "../forwarding/path-use.ts";

/** Ours: the MTUs of Ethernet, clouds, PPPoE and the usual tunnels. */
export const COMMON_MTUS: readonly number[] = [
  8896, 1500, 1492, 1480, 1460, 1450, 1420, 1400, 1360, 1280, 1024, 800,
];
const SEARCH_INTERVAL_MS = 60_000;
/** A path that has the largest useful MTU, and carries no large data, is checked this often. */
const CHECK_INTERVAL_MS = 600_000;
/** Loss can pass for a smaller MTU, so the search is repeated soon after the MTU falls. */
const SEARCH_AFTER_FALL_MS = 5_000;

/** The sizes that a probe of the path can have. */
export interface SizeRange {
  /** Every path carries this. A probe of this size is not padded. */
  readonly floor: number;
  /** The largest size that is worth trying. */
  readonly ceiling: number;
  /** The largest size, of at most this one, that a probe can have. */
  fit(size: number): number;
}

export class PathSize {
  mtu: number;
  /** The size that an ICMP error last suggested, or 0. */
  hint = 0;
  readonly #range: SizeRange;
  /** Unset while a search has been asked for. */
  #searchAt: Millis | undefined = 0;
  /** When the last probe of the full MTU was sent. */
  #checkedAt: Millis = -Infinity;
  /** Set from a probe of the full MTU until an answer to one. */
  #check: { misses: number; largestAnswered: number; isMissed: boolean } | undefined;

  constructor(range: SizeRange, mtu: number) {
    this.#range = range;
    this.mtu = mtu;
  }

  /** Whether a probe of the full MTU has yet to be answered. */
  get isInQuestion(): boolean {
    return this.#check !== undefined;
  }

  /** Whether data has been sent that a fall of the MTU since the last check would have lost. */
  isAtRisk({ sentAt, largeSentAt }: PathUse): boolean {
    const riskedAt = this.mtu < IPV6_MIN_MTU ? sentAt : largeSentAt;
    return this.mtu > this.#range.floor && riskedAt > this.#checkedAt;
  }

  /** Makes the next round check the MTU, and look for a larger one. */
  search(): void {
    this.#searchAt = undefined;
  }

  isSearchDue(now: Millis): boolean {
    if (this.#searchAt === undefined) return true;
    if (this.#searchAt > now) return false;
    return this.mtu < this.#range.ceiling || now - this.#checkedAt >= CHECK_INTERVAL_MS;
  }

  /** Lowers the MTU if the rounds so far call for that. */
  review(now: Millis): void {
    const check = this.#check;
    if (check?.isMissed) Object.assign(check, { misses: check.misses + 1, isMissed: false });
    if (check && check.misses >= MAX_RETRY) {
      this.mtu = check.largestAnswered;
      this.#check = undefined;
      this.#searchAt = now + SEARCH_AFTER_FALL_MS;
    }
    this.mtu = Math.min(this.mtu, this.#range.ceiling);
  }

  /** The sizes for a round on a path that answers, largest first. */
  plan(now: Millis, use: PathUse): number[] {
    const { floor, ceiling } = this.#range;
    const isSearching = this.isSearchDue(now);
    if (!isSearching && !this.#check && !this.isAtRisk(use)) return [floor];
    if (isSearching) this.#searchAt = now + SEARCH_INTERVAL_MS;
    const [least, most] = [this.#check?.misses ? floor : this.mtu, isSearching ? ceiling : this.mtu];
    const guesses = [this.hint, ...COMMON_MTUS].map((size) => this.#range.fit(size));
    const tried = [ceiling, this.mtu, ...guesses].filter((size) => size >= least && size <= most);
    return this.#begin(now, tried);
  }

  /** The likeliest sizes, for a path that has yet to answer. */
  guess(now: Millis): number[] {
    const { ceiling } = this.#range;
    const likely = [this.mtu, this.#range.fit(IPV6_MIN_MTU)].map((size) => Math.min(size, ceiling));
    return this.#begin(now, [ceiling, ...likely]);
  }

  /** `isFresh` says that the path was down, so that its old MTU counts for nothing. */
  answer(size: number, isFresh: boolean): void {
    if (isFresh) this.search();
    if (isFresh || size >= this.mtu) {
      this.mtu = size;
      this.#check = undefined;
    } else if (this.#check) {
      this.#check.isMissed = true;
      this.#check.largestAnswered = Math.max(this.#check.largestAnswered, size);
    }
  }

  forget(): void {
    this.#check = undefined;
  }

  /** A small probe always goes too, so that a black hole can be told from silence. */
  #begin(now: Millis, sizes: readonly number[]): number[] {
    const { floor } = this.#range;
    this.#checkedAt = now;
    this.#check ??= { misses: 0, largestAnswered: floor, isMissed: false };
    return [...new Set([...sizes, floor])].filter((size) => size >= floor).sort((a, b) => b - a);
  }
}
