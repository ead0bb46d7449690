import { type Drop, type DropReason, drop } from "../wire/drop.ts";
import { type Millis, type Timer, Timers } from "./timers.ts";

export interface RandomSource {
  randomBytes(count: number): Buffer;
}

/** The parts of a state machine share one of these. It holds the time of the current event, the timers and the output. */
export class Steps<Effect, Environment extends RandomSource = RandomSource> {
  readonly timers: Timers = new Timers();
  readonly environment: Environment;
  #effects: (Effect | Drop)[] = [];
  now: Millis = 0;

  constructor(environment: Environment) {
    this.environment = environment;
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
    return this.environment.randomBytes(4).readUInt32BE(0);
  }
}

/** The view of `Steps` for a part whose only effects are drops. */
export type Clock = Pick<Steps<never>, "now" | "timers" | "after" | "drop" | "randomWord">;
