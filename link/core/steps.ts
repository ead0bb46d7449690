import { type Drop, type DropReason, drop } from "../wire/drop.ts";
import { type Millis, type Timer, Timers } from "./timers.ts";

/** What the parts of a state machine share: the time of the event in hand, its timers and its output. */
export class Steps<Effect> {
  readonly timers: Timers = new Timers();
  readonly #random: { randomBytes(count: number): Buffer };
  #effects: (Effect | Drop)[] = [];
  now: Millis = 0;

  constructor(random: { randomBytes(count: number): Buffer }) {
    this.#random = random;
  }

  /** Handles one event, and returns what came of it. */
  step(now: Millis, handle: () => void): (Effect | Drop)[] {
    this.now = now;
    this.#effects = [];
    handle();
    return this.#effects;
  }

  emit(effect: Effect | Drop): void {
    this.#effects.push(effect);
  }

  drop(reason: DropReason): void {
    this.emit(drop(reason));
  }

  after(delayMs: number, action: () => void): Timer {
    return this.timers.at(this.now + delayMs, action);
  }

  randomWord(): number {
    return this.#random.randomBytes(4).readUInt32BE(0);
  }
}

/** For a part that has no effects but drops. */
export type Clock = Pick<Steps<never>, "now" | "after" | "drop" | "randomWord">;
