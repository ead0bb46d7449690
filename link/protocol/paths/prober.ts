/**
 * A prober finds out whether one path works, and which sizes cross it. It sends a round of probes at intervals,
 * matches the answers, and takes the path for down after three silent rounds. It counts rounds and not time, so a
 * pause of our own process condemns no path.
 *
 * Every path is probed by one, whatever its encapsulation. What differs is the kind of probe:
 *
 * - `NdProbe`: Neighbor Solicitations in the link's own encapsulation, padded to find the MTU.
 * - `FormatProbe`: Neighbor Solicitations inside a link's tunnel format.
 * - `EchoProbe`: ICMP echoes through a configured tunnel, with a circuit breaker.
 * - `SizeProbe`: a format's own probes, as SEAL has them, to find a configured tunnel's MTU.
 * - `RouterProbe`: a VET host's Router Solicitations.
 */

import { MAX_RETRY } from "../../core/constants.ts";
import type { Clock } from "../../core/steps.ts";
import type { Millis, Timer } from "../../core/timers.ts";
import type { PathState } from "../effects.ts";

export interface ProbeKind {
  /** An answer counts if its probe was in one of this many last rounds. */
  readonly rememberedRounds: number;
  /** Set if only `start` begins a round, and at most once in an interval. */
  readonly isOnDemand?: boolean;
  /** The size that the answers have proven, if this kind looks for one. */
  readonly mtu?: number;
  /** The time from one round to the next, or nothing to stop probing. */
  interval(): number | undefined;
  /** Replaces the interval until `onAnswer` is satisfied. */
  patience?(): number;
  /** Returns the sizes to probe in a new round, or by default `UNPADDED`. `state` is already up to date. */
  beginRound?(): readonly number[];
  /** Sends one probe. Returns the token that its answer will bear. */
  send(size: number): string;
  /** Returns true if the round needs no more answers, so that the next is one interval after it. */
  onAnswer?(size: number, was: PathState): boolean;
  /** The state or the MTU has changed, or a first probe has gone unanswered. */
  onChange?(was: PathState): void;
  /** Probing has stopped, since there was no interval. */
  onIdle?(): void;
}

/** A round of one probe, which is as small as its content. */
export const UNPADDED: readonly number[] = [0];

/** Ours: bounds the probes that are sent out of turn. */
const MAX_PROBES_PER_ROUND = 24;

interface Sent {
  readonly size: number;
  readonly at: Millis;
}

export class Prober {
  state: PathState = "probing";
  /** How many rounds have begun since any answer. */
  silentRounds = 0;
  /** Of the last few answers, the newest first. */
  roundTripsMs: readonly number[] = [];
  readonly #clock: Clock;
  readonly #kind: ProbeKind;
  /** For each recent round, the unanswered probes by token. The newest round comes first. */
  #rounds: readonly Map<string, Sent>[] = [];
  #sentAt: Millis = 0;
  #timer: Timer | undefined;

  constructor(clock: Clock, kind: ProbeKind) {
    this.#clock = clock;
    this.#kind = kind;
  }

  get isRunning(): boolean {
    return this.#timer !== undefined;
  }

  /** The path is down, or has yet to answer and has had the time to. */
  get isInDoubt(): boolean {
    return this.state === "down" || (this.state === "probing" && this.silentRounds > 1);
  }

  /** How many probes of the remembered rounds have had no answer. */
  get unanswered(): number {
    return this.#rounds.reduce((count, probes) => count + probes.size, 0);
  }

  /** Probes until the kind has no interval. Does nothing if it is running already. */
  start(): void {
    if (!this.#timer && this.#kind.interval() !== undefined) this.#round();
  }

  stop(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
  }

  /** Forgets whether the path works. */
  reset(): void {
    this.state = "probing";
    this.silentRounds = 0;
  }

  forgetUnanswered(): void {
    this.#rounds = [];
  }

  /** Takes the path for down, with no wait for probes to fail. */
  fail(): void {
    const was = this.state;
    if (!this.#timer || was === "down") return;
    this.state = "down";
    this.#kind.onChange?.(was);
  }

  /** Probes now, out of turn. If nothing answers, that is not held against the path. */
  sendNow(sizes: readonly number[]): void {
    if (!this.#timer || this.#rounds.length === 0) this.#rounds = [new Map()];
    if ((this.#rounds[0]?.size ?? 0) < MAX_PROBES_PER_ROUND) this.#send(sizes);
  }

  /** Moves the next round to this long after the last. */
  reschedule(gapMs: number): void {
    this.#timer?.cancel();
    this.#timer = this.#clock.timers.at(this.#sentAt + gapMs, () =>
      this.#kind.isOnDemand ? this.stop() : this.#round(),
    );
  }

  expects(token: string): boolean {
    return this.#rounds.some((probes) => probes.has(token));
  }

  /** Ignores a token that it does not expect. */
  answer(token: string): void {
    const kind = this.#kind;
    const round = this.#rounds.find((probes) => probes.has(token));
    const sent = round?.get(token);
    round?.delete(token);
    if (!sent || !this.#timer) return;
    const [was, mtu] = [this.state, kind.mtu];
    this.state = "up";
    this.silentRounds = 0;
    this.roundTripsMs = [this.#clock.now - sent.at, ...this.roundTripsMs].slice(0, kind.rememberedRounds);
    const isSatisfied = kind.onAnswer?.(sent.size, was);
    if (was !== "up" || kind.mtu !== mtu) kind.onChange?.(was);
    if (isSatisfied && this.#timer) this.reschedule(kind.interval() ?? 0);
  }

  #round(): void {
    const kind = this.#kind;
    const interval = kind.interval();
    if (interval === undefined) {
      this.stop();
      return void kind.onIdle?.();
    }
    const [was, wasInDoubt, mtu] = [this.state, this.isInDoubt, kind.mtu];
    if (this.silentRounds >= MAX_RETRY) this.state = "down";
    const sizes = kind.beginRound?.() ?? UNPADDED;
    this.#rounds = [new Map(), ...this.#rounds].slice(0, kind.rememberedRounds);
    this.#send(sizes);
    this.silentRounds++;
    this.#sentAt = this.#clock.now;
    this.reschedule(this.state === "down" ? interval : (kind.patience?.() ?? interval));
    if (this.state !== was || this.isInDoubt !== wasInDoubt || kind.mtu !== mtu) kind.onChange?.(was);
  }

  #send(sizes: readonly number[]): void {
    for (const size of sizes) {
      const token = this.#kind.send(size);
      this.#rounds[0]?.set(token, { size, at: this.#clock.now });
    }
  }
}
