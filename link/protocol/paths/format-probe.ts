/**
 * A format probe finds out whether one path carries one thing besides the link's own encapsulation: the link's tunnel
 * format, or one form for one family. Silence counts against that only while the neighbor answers ordinary probes, so a
 * neighbor that is busy or restarting changes nothing.
 */
import { MAX_RETRY, NONCE_BYTES } from "../../core/constants.ts";
import type { Context } from "../context.ts";
import { type ProbeKind, Prober, UNPADDED } from "./prober.ts";

/** Ours: after the first few rounds, a neighbor that does not answer is probed less and less often. */
const BACKOFF = { afterRounds: 2 * MAX_RETRY, longestMs: 16_000 } as const;

export type Verdict = "probing" | "working" | "silent";

export interface FormatProbeOwner {
  /** The time between probes while they are answered, or nothing to stop probing. */
  interval(): number | undefined;
  /** The time after which an unanswered probe is followed by another. */
  patience(): number;
  send(nonce: Buffer): void;
  /** Sends an ordinary probe on the path. */
  askNeighbor(): void;
  /** Renews any session, which the far end may have lost. */
  reset?(): void;
  changed(was: Verdict): void;
}

export class FormatProbe implements ProbeKind {
  readonly rememberedRounds = 8;
  readonly prober: Prober;
  /** It stands while nothing is being probed. */
  verdict: Verdict;
  readonly #context: Context;
  readonly #owner: FormatProbeOwner;
  /** How many rounds have begun since the last answer. */
  #rounds = 0;
  /** Those of them in which the neighbor answered an ordinary probe. */
  readonly #witnessed = new Set<number>();

  constructor(context: Context, owner: FormatProbeOwner, verdict: Verdict = "probing") {
    this.prober = new Prober(context, this);
    this.verdict = verdict;
    this.#context = context;
    this.#owner = owner;
  }

  get isWorking(): boolean {
    return this.verdict === "working";
  }

  /** The verdict awaits a probe that is under way. */
  get isUnsettled(): boolean {
    return this.prober.isRunning && this.verdict !== "silent" && this.#rounds > 0;
  }

  /** Probes now, and forgets any back-off. */
  prompt(): void {
    if (this.isUnsettled) return;
    this.forget(this.isWorking ? "working" : "probing");
    this.prober.start();
  }

  /** Stops probing, and takes this for the verdict. */
  forget(verdict: Verdict): void {
    this.prober.stop();
    this.prober.reset();
    this.#rounds = 0;
    this.#witnessed.clear();
    this.verdict = verdict;
  }

  /** The neighbor has answered an ordinary probe. */
  hearNeighbor(): void {
    if (!this.isWorking || this.#rounds <= 1) return;
    if (this.#witnessed.add(this.#rounds).size >= MAX_RETRY) this.#conclude("silent");
  }

  interval(): number | undefined {
    const routine = this.#owner.interval();
    if (routine === undefined || (this.isWorking && this.#rounds === 0)) return routine;
    const doublings = this.isWorking ? 0 : Math.max(0, this.#rounds - BACKOFF.afterRounds);
    return Math.min(this.#context.settings.probeIntervalMs * 2 ** doublings, BACKOFF.longestMs);
  }

  patience(): number {
    return this.#owner.patience();
  }

  beginRound(): readonly number[] {
    if (this.#rounds >= MAX_RETRY) this.#owner.reset?.();
    return UNPADDED;
  }

  send(): string {
    const nonce = this.#context.environment.randomBytes(NONCE_BYTES);
    this.#owner.send(nonce);
    if (++this.#rounds > 1 && this.isWorking) this.#owner.askNeighbor();
    return nonce.toString("hex");
  }

  /** Any answer ends the back-off. */
  onAnswer(): boolean {
    this.#rounds = 0;
    this.#witnessed.clear();
    this.#conclude("working");
    return true;
  }

  onChange(): void {
    if (this.prober.state === "down" && !this.isWorking) this.#conclude("silent");
  }

  #conclude(verdict: Verdict): void {
    const was = this.verdict;
    this.verdict = verdict;
    if (verdict !== was) this.#owner.changed(was);
  }
}
