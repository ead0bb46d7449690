/**
 * A prober finds out whether one path works, and which sizes cross it. It sends a round of probes at intervals,
 * matches the answers, and by default takes the path for down after three silent rounds. It counts rounds and not
 * time, and reads what has arrived before it acts on a late timer, so a pause of our own process condemns no path.
 *
 * Every path is probed by one, whatever its encapsulation. What differs is the kind of probe:
 *
 * - `NdProbe`: Neighbor Solicitations in the link's own encapsulation, padded to find the MTU.
 * - `FormatProbe`: Neighbor Solicitations inside a link's tunnel format, or look-alikes of pods' packets in a form.
 * - `EchoProbe`: ICMP echoes through a configured tunnel, with a circuit breaker.
 * - `SizeProbe`: a format's own probes, as SEAL has them, to find a configured tunnel's MTU.
 * - `RouterProbe`: a VET host's Router Solicitations.
 */

import { MAX_RETRY } from "../../core/constants.ts";
import type { Clock } from "../../core/steps.ts";
import type { Millis, Timer } from "../../core/timers.ts";
import type { PathState } from "../effects.ts";

/** On a silent path. One that has lapsed is no longer up, but is not known to be down. */
export type Verdict = "hold" | "lapse" | "down";

export interface ProbeKind {
  /** An answer counts if its probe was in one of this many last rounds. */
  readonly rememberedRounds: number;
  /** Set if only `start` begins a round, and at most once in an interval. */
  readonly isOnDemand?: boolean;
  /** Set if rounds begin on multiples of the interval, so that the probers of one process share its wake-ups. */
  readonly isAligned?: boolean;
  /** The size that the answers have proven, if this kind looks for one. */
  readonly mtu?: number;
  /** The time from one round to the next, or nothing to stop probing. */
  interval(): number | undefined;
  /** Replaces the interval until `onAnswer` is satisfied. */
  patience?(): number;
  /** Asked before each round on a path that has answered the last. If it returns false, the round is left out. */
  isDue?(): boolean;
  /** Asked before each round once three have been silent, until the path is down. Default: "down". */
  judge?(): Verdict;
  /** Returns the sizes to probe in a new round, or by default `UNPADDED`. `state` is already up to date. */
  beginRound?(): readonly number[];
  /** Sends one probe. Returns the token that its answer will bear. */
  send(size: number): string;
  /** Returns true if the round needs no more answers, so that the next is one interval after it. */
  onAnswer?(size: number, was: PathState): boolean;
  /** The state or the MTU has changed, or a first probe has gone unanswered. */
  onChange?(was: PathState): void;
  /** A round has been sent, and the one before it has had no answer. */
  onSilence?(): void;
  /** Probing has stopped, since there was no interval. */
  onIdle?(): void;
}

/** A round of one probe, which is as small as its content. */
export const UNPADDED: readonly number[] = [0];

/** Ours: bounds the probes that are sent out of turn. */
const MAX_PROBES_PER_ROUND = 24;

/** Ours: a timer that is later than this shows that our process was held up, and may have answers to read. */
const LATE_MS = 10;

interface Sent {
  readonly size: number;
  readonly at: Millis;
}

export class Prober {
  state: PathState = "probing";
  /** How many rounds have begun since any answer. */
  silentRounds = 0;
  /** When the first of those began, and how long they have been given in all. */
  silentSince: Millis = 0;
  silentMs = 0;
  /** Set while the state is "probing" because the path has lapsed. */
  isLapsed = false;
  /** When the last round was sent, and when the last answer came. */
  sentAt: Millis = 0;
  answeredAt: Millis = -Infinity;
  /** Of the last few answers, the newest first. */
  roundTripsMs: readonly number[] = [];
  readonly #clock: Clock;
  readonly #kind: ProbeKind;
  /** For each recent round, the unanswered probes by token. The newest round comes first. */
  #rounds: readonly Map<string, Sent>[] = [];
  /** When the last round began, or was left out. */
  #beganAt: Millis = 0;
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
    this.isLapsed = false;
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
    this.isLapsed = false;
    this.#kind.onChange?.(was);
  }

  /** Probes now, out of turn. If nothing answers, that is not held against the path. */
  sendNow(sizes: readonly number[]): void {
    if (!this.#timer || this.#rounds.length === 0) this.#rounds = [new Map()];
    if ((this.#rounds[0]?.size ?? 0) < MAX_PROBES_PER_ROUND) this.#send(sizes);
  }

  /** Moves the next round to this long after the last. */
  reschedule(gapMs: number): void {
    this.#wakeAt(this.#beganAt + gapMs);
  }

  /** Begins a round now, whether or not the kind finds one due. */
  hasten(): void {
    if (!this.#timer || this.silentRounds > 0) return;
    this.#timer.cancel();
    this.#round(0, { isForced: true });
  }

  expects(token: string): boolean {
    return this.#rounds.some((probes) => probes.has(token));
  }

  /** Returns when the probe was sent. Ignores a token that it does not expect. */
  answer(token: string): Millis | undefined {
    const kind = this.#kind;
    const round = this.#rounds.find((probes) => probes.has(token));
    const sent = round?.get(token);
    round?.delete(token);
    if (!sent || !this.#timer) return sent?.at;
    const [was, mtu] = [this.state, kind.mtu];
    this.state = "up";
    this.isLapsed = false;
    this.silentRounds = 0;
    this.answeredAt = this.#clock.now;
    this.roundTripsMs = [this.answeredAt - sent.at, ...this.roundTripsMs].slice(0, kind.rememberedRounds);
    const isSatisfied = kind.onAnswer?.(sent.size, was);
    if (was !== "up" || kind.mtu !== mtu) kind.onChange?.(was);
    if (isSatisfied && this.#timer) this.#rest();
    return sent.at;
  }

  #rest(): void {
    const gapMs = this.#kind.interval() ?? 0;
    const pastMs = this.#kind.isAligned && gapMs > 0 ? this.#beganAt % gapMs : 0;
    this.reschedule(gapMs - pastMs);
  }

  #wakeAt(wanted: Millis): void {
    const clock = this.#clock;
    const at = Math.max(wanted, clock.now);
    const waitedMs = at - this.#beganAt;
    const begin = (): void => (this.#kind.isOnDemand ? this.stop() : this.#round(waitedMs));
    this.#timer?.cancel();
    this.#timer = clock.timers.at(at, () => {
      const lateMs = clock.now - at;
      if (this.silentRounds === 0 || this.#kind.isOnDemand || lateMs <= LATE_MS) begin();
      // What held us up may have held up the neighbor as long.
      else this.#timer = clock.after(Math.max(LATE_MS, Math.min(lateMs, waitedMs)), begin);
    });
  }

  #round(waitedMs = 0, { isForced = false } = {}): void {
    const kind = this.#kind;
    const { now } = this.#clock;
    if (kind.interval() === undefined) {
      this.stop();
      return void kind.onIdle?.();
    }
    this.#beganAt = now;
    const isAnswered = this.state === "up" && this.silentRounds === 0;
    if (isAnswered && this.#timer && !isForced && kind.isDue?.() === false) return void this.#rest();

    const [was, wasInDoubt, wasLapsed, mtu] = [this.state, this.isInDoubt, this.isLapsed, kind.mtu];
    if (this.silentRounds === 0) this.silentSince = now;
    this.silentMs = this.silentRounds === 0 ? 0 : this.silentMs + waitedMs;
    if (this.silentRounds >= MAX_RETRY && was !== "down") this.#follow(kind.judge?.() ?? "down");
    const sizes = kind.beginRound?.() ?? UNPADDED;
    this.#rounds = [new Map(), ...this.#rounds].slice(0, kind.rememberedRounds);
    this.#send(sizes);
    this.silentRounds++;
    this.sentAt = now;
    this.reschedule((this.state === "down" ? undefined : kind.patience?.()) ?? kind.interval() ?? 0);
    const hasChanged = this.state !== was || this.isInDoubt !== wasInDoubt || this.isLapsed !== wasLapsed;
    if (hasChanged || kind.mtu !== mtu) kind.onChange?.(was);
    if (this.silentRounds > 1) kind.onSilence?.();
  }

  #follow(verdict: Verdict): void {
    if (verdict === "hold") return;
    this.isLapsed = verdict === "lapse";
    this.state = this.isLapsed ? "probing" : "down";
  }

  #send(sizes: readonly number[]): void {
    for (const size of sizes) {
      const token = this.#kind.send(size);
      this.#rounds[0]?.set(token, { size, at: this.#clock.now });
    }
  }
}
