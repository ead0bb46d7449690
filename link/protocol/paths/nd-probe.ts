/**
 * Learns whether one path works and how large a packet it takes, from NS probes alone:
 * draft-templin-aerolink-55 §3.13 and §3.18. A probe is as large as the data, so a path that passes
 * only small packets is found out. ICMP errors only make the next probe come sooner.
 */

import { MAX_RETRY, NONCE_BYTES } from "../../core/constants.ts";
import type { Millis, Timer } from "../../core/timers.ts";
import type { Endpoint } from "../../wire/ip/address.ts";
import { IPV6_MIN_MTU } from "../../wire/ip/ip.ts";
import type { Context } from "../context.ts";
import type { PathState } from "../effects.ts";
import type { Path } from "../neighbor/neighbor.ts";

export interface ProbeOwner {
  /** The time between probes while they are answered, or nothing to stop probing. */
  interval(path: NdProbe): number | undefined;
  /** The time after which an unanswered probe is followed by another. */
  patience(path: NdProbe): number;
  /** The largest outer packet that would be of any use. */
  useful(path: NdProbe): number;
  /** The largest size, of at most this one, that a probe can have. */
  fit(path: NdProbe, size: number): number;
  /** With no size, it is not padded. */
  send(path: NdProbe, nonce: Buffer, size: number | undefined): void;
  /** Its state or MTU has changed, or a first probe has gone unanswered. */
  changed(path: NdProbe, was: PathState): void;
}

/** Ours: the MTUs of Ethernet, clouds, PPPoE and the usual tunnels. */
export const COMMON_MTUS: readonly number[] = [
  8896, 1500, 1492, 1480, 1460, 1450, 1420, 1400, 1360, 1280, 1024, 800,
];
const SEARCH_INTERVAL_MS = 60_000;
/** Loss can pass for a smaller MTU, so a fall is looked at again soon. */
const SEARCH_AFTER_FALL_MS = 5_000;
const MIN_ROUND_GAP_MS = 100;
/** Rounds are forgotten whole: late answers to only the smaller probes of one would pass for a lower MTU. */
const REMEMBERED_ROUNDS = 8;
const MAX_PROBES_PER_ROUND = 24;
const PROMPTED_KNOCK_GAP_MS = 500;

/** What the neighbor has done: sent a probe of its own, or refused one of ours as out of date. */
export type Prompt = "probed" | "refused";

interface Sent {
  readonly size: number;
  readonly at: Millis;
}

export class NdProbe implements Path {
  readonly underlay: number;
  readonly peer: Endpoint;
  readonly #context: Context;
  readonly #owner: ProbeOwner;
  state: PathState = "probing";
  mtu: number;
  /** What the table said before a restart stands until probes differ. */
  proven: boolean;
  /** Of the last few answers, the newest first. */
  roundTripsMs: readonly number[] = [];
  /** When it last came up. */
  upAt: Millis = 0;
  /** When the neighbor last probed us from its end. */
  heardAt: Millis | undefined;
  /** Our end, as the neighbor last saw it. */
  observed: Endpoint | undefined;
  /** For each recent round, the unanswered probes by nonce. */
  #outstanding: readonly Map<string, Sent>[] = [];
  /** Rounds since any answer. */
  #silentRounds = 0;
  /** Rounds since an answer at the full MTU, and the largest answer in them. */
  #shortRounds = 0;
  #bestShort = 0;
  /** The size that an ICMP error last suggested. */
  #hint = 0;
  /** The usual size of the neighbor's own probes, and whether its last one was smaller. */
  #heard = { bytes: 0, wasSmaller: false };
  #searchAt: Millis = 0;
  #sentAt: Millis = 0;
  #timer: Timer | undefined;
  readonly #promptedAt = new Map<Prompt, Millis>();

  constructor(context: Context, owner: ProbeOwner, { underlay, peer, mtu, proven }: Path) {
    this.#context = context;
    this.#owner = owner;
    this.underlay = underlay;
    this.peer = peer;
    this.mtu = mtu;
    this.proven = proven;
  }

  get isProbed(): boolean {
    return this.#timer !== undefined;
  }

  /** It is down, or has yet to answer and has had the time to. */
  get isInDoubt(): boolean {
    return this.state === "down" || (this.state === "probing" && this.#silentRounds > 1);
  }

  /** The largest size that is worth trying. */
  get ceiling(): number {
    const { environment, minPathMtu } = this.#context;
    const first = environment.underlayMtu(this.underlay, this.peer.address);
    return Math.max(minPathMtu, this.#owner.fit(this, Math.min(this.#owner.useful(this), first)));
  }

  get reportedMtu(): number | undefined {
    return this.#hint || undefined;
  }

  /** Probes until the owner says to stop. */
  start(): void {
    if (!this.#timer && this.#owner.interval(this) !== undefined) this.#round();
  }

  stop(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
  }

  /** Probes now, out of turn. If nothing answers, that is not held against the path. */
  knock(): void {
    if (!this.#timer || this.#outstanding.length === 0) this.#outstanding = [new Map()];
    if ((this.#outstanding[0]?.size ?? 0) >= MAX_PROBES_PER_ROUND) return;
    this.#send(this.#timer && this.state !== "up" ? this.#sizes() : [this.#context.minPathMtu]);
  }

  /**
   * The same, but only once for a burst. A knock is several probes, so two ends that answered each with a
   * knock would flood each other just when one is too busy to keep up.
   */
  knockBack(prompt: Prompt): void {
    const { now } = this.#context;
    if (now - (this.#promptedAt.get(prompt) ?? -Infinity) < PROMPTED_KNOCK_GAP_MS) return;
    this.#promptedAt.set(prompt, now);
    this.knock();
  }

  /** It is known not to work, so there is no need to wait for probes to fail. */
  fail(): void {
    if (this.#timer) this.#set("down", this.mtu);
  }

  expects(nonce: string): boolean {
    return this.#outstanding.some((probes) => probes.has(nonce));
  }

  answer(nonce: string): void {
    const round = this.#outstanding.find((probes) => probes.has(nonce));
    const sent = round?.get(nonce);
    if (!sent) return;
    round?.delete(nonce);
    if (!this.#timer) return;
    this.#silentRounds = 0;
    this.roundTripsMs = [this.#context.now - sent.at, ...this.roundTripsMs].slice(0, REMEMBERED_ROUNDS);

    if (sent.size < this.mtu && this.state !== "down") {
      // After an answer at the full size, this one says nothing of what will cross if that stops.
      if (this.#shortRounds > 0) this.#bestShort = Math.max(this.#bestShort, sent.size);
      this.#set("up", this.mtu);
      return;
    }
    this.#shortRounds = 0;
    this.#bestShort = 0;
    if (this.state === "down") this.#searchAt = 0;
    this.#set("up", sent.size);
    if (this.#timer && !this.#searchIsDue()) this.#schedule(this.#owner.interval(this) ?? 0);
  }

  /** An ICMP error came back from the underlay (§3.14). `mtu` is 0 unless it was Packet Too Big. */
  suspect(mtu: number): void {
    if (!this.#timer || this.state === "down") return;
    if (mtu > this.#context.minPathMtu && mtu !== this.#hint) {
      this.#hint = mtu;
      this.#searchAt = 0;
    } else if (mtu >= this.mtu) {
      // It is about a search for a larger size, not about data.
      return;
    }
    this.#schedule(MIN_ROUND_GAP_MS);
  }

  /**
   * The neighbor has probed us. If two of its probes in a row are smaller than before, its large ones are being
   * lost, and ours may be too. So a path that is seldom probed, as a Server's to its Client is, is probed now.
   */
  hearProbe(bytes: number): void {
    const { now, settings } = this.#context;
    this.heardAt = now;
    const isSmaller = bytes < this.#heard.bytes;
    const hasFallen = isSmaller && this.#heard.wasSmaller;
    this.#heard =
      isSmaller && !hasFallen ? { ...this.#heard, wasSmaller: true } : { bytes, wasSmaller: false };
    if (hasFallen && this.#timer && this.state === "up" && this.#shortRounds === 0)
      this.#schedule(Math.min(settings.probeIntervalMs, this.#owner.interval(this) ?? 0));
  }

  /** Looks for a larger MTU now. */
  search(): void {
    if (!this.#timer || this.state !== "up") return;
    this.#searchAt = 0;
    this.#schedule(MIN_ROUND_GAP_MS);
  }

  #round(): void {
    const interval = this.#owner.interval(this);
    if (interval === undefined) return void this.#rest();
    const { state: was, mtu, isInDoubt } = this;
    this.#judge();
    this.#outstanding = [new Map(), ...this.#outstanding].slice(0, REMEMBERED_ROUNDS);
    this.#send(this.#sizes());
    this.#silentRounds++;
    this.#shortRounds++;
    this.#sentAt = this.#context.now;
    this.#schedule(this.state === "down" ? interval : this.#owner.patience(this));
    if (this.state !== was || this.mtu !== mtu || this.isInDoubt !== isInDoubt)
      this.#owner.changed(this, was);
  }

  #rest(): void {
    const was = this.state;
    this.stop();
    this.state = "probing";
    this.proven = false;
    this.#silentRounds = this.#shortRounds = this.#bestShort = 0;
    this.#owner.changed(this, was);
  }

  /** Counts rounds and not time, so a pause of our own process condemns no path. */
  #judge(): void {
    if (this.#shortRounds >= MAX_RETRY && this.#bestShort > 0) {
      this.mtu = this.#bestShort;
      this.#shortRounds = 0;
      this.#bestShort = 0;
      this.#searchAt = this.#context.now + SEARCH_AFTER_FALL_MS;
    }
    this.mtu = Math.min(this.mtu, this.ceiling);
    if (this.#silentRounds < MAX_RETRY) return;
    this.state = "down";
    this.proven = false;
  }

  /** Largest first. */
  #sizes(): number[] {
    const ceiling = this.ceiling;
    const floor = this.#context.minPathMtu;
    if (this.state !== "up") {
      const likely = [this.mtu, this.#owner.fit(this, IPV6_MIN_MTU)].map((size) => Math.min(size, ceiling));
      return [...new Set([ceiling, ...likely, floor])].filter((size) => size >= floor).sort((a, b) => b - a);
    }
    const searching = this.#searchIsDue();
    if (!searching && this.#shortRounds === 0) return [this.mtu];
    // Silence says nothing of sizes, and may come of a neighbor that has too many probes to answer already.
    if (!searching && this.#silentRounds > 0) return [...new Set([this.mtu, floor])];

    if (searching) this.#searchAt = this.#context.now + SEARCH_INTERVAL_MS;
    const [least, most] = [this.#shortRounds === 0 ? this.mtu : floor, searching ? ceiling : this.mtu];
    const guesses = [this.#hint, ...COMMON_MTUS].map((size) => this.#owner.fit(this, size));
    const sizes = new Set([ceiling, this.mtu, ...guesses, floor]);
    return [...sizes].filter((size) => size >= least && size <= most).sort((a, b) => b - a);
  }

  #searchIsDue(): boolean {
    return this.#searchAt <= this.#context.now && this.mtu < this.ceiling;
  }

  #send(sizes: readonly number[]): void {
    const { environment, minPathMtu, now } = this.#context;
    for (const size of sizes) {
      const nonce = environment.randomBytes(NONCE_BYTES);
      this.#outstanding[0]?.set(nonce.toString("hex"), { size, at: now });
      this.#owner.send(this, nonce, size > minPathMtu ? size : undefined);
    }
  }

  #schedule(afterLastRoundMs: number): void {
    this.#timer?.cancel();
    this.#timer = this.#context.timers.at(this.#sentAt + afterLastRoundMs, () => this.#round());
  }

  #set(state: "up" | "down", mtu: number): void {
    const was = this.state;
    if (state === was && mtu === this.mtu) return;
    this.state = state;
    this.mtu = mtu;
    this.proven = state === "up";
    if (was !== "up") this.upAt = this.#context.now;
    this.#owner.changed(this, was);
  }
}
