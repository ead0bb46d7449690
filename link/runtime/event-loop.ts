import type { Millis } from "../core/timers.ts";
import { monotonicMillis } from "../datapath/clock.ts";

/** A state machine that does no I/O. It takes the time with each event, and returns what it wants done. */
export interface StateMachine<Effect> {
  /** Runs the timers that are due. A call that comes early is harmless. */
  wake(now: Millis): readonly Effect[];
  nextWake(): Millis | undefined;
}

/** Calls one method of a state machine. */
export type MachineEvent<Effect> = (now: Millis) => readonly Effect[];

export interface EffectHandler<Effect> {
  apply(effect: Effect): void;
  /** Handling a packet threw. The handler counts the drop and logs the error. */
  onPacketError(error: unknown): void;
  /** A throw in a timer goes to `onPacketError` too. Otherwise it ends the process. */
  readonly catchesTimers?: boolean;
  /** Called after each event, also one that a timer caused. */
  afterEvent?(): void;
}

/** An event loop runs one state machine on the real clock: it delivers events, applies effects and keeps the timer. */
export class EventLoop<Effect> {
  readonly #machine: StateMachine<Effect>;
  readonly #handler: EffectHandler<Effect>;
  #alarm: { readonly at: Millis; readonly timer: NodeJS.Timeout } | undefined;
  #stopped = false;

  constructor(machine: StateMachine<Effect>, handler: EffectHandler<Effect>) {
    this.#machine = machine;
    this.#handler = handler;
  }

  get isStopped(): boolean {
    return this.#stopped;
  }

  /** Gives the machine one event, and carries out the effects. Does nothing after `stop`. */
  run(event: MachineEvent<Effect>): void {
    if (this.#stopped) return;
    try {
      for (const effect of event(monotonicMillis())) this.#handler.apply(effect);
    } finally {
      this.#setAlarm(this.#machine.nextWake());
      this.#handler.afterEvent?.();
    }
  }

  /** `run` for bytes from outside. If they hit a bug, that costs the packet and not the process. */
  handlePacket(event: MachineEvent<Effect>): void {
    try {
      this.run(event);
    } catch (error) {
      this.#handler.onPacketError(error);
    }
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#alarm?.timer);
  }

  /** The alarm is only ever moved earlier, so that a packet that postpones a timer costs no timer call. */
  #setAlarm(at: Millis | undefined): void {
    if (at === undefined || this.#stopped || (this.#alarm && this.#alarm.at <= at)) return;
    clearTimeout(this.#alarm?.timer);
    const ring = (): void => {
      this.#alarm = undefined;
      const wake: MachineEvent<Effect> = (now) => this.#machine.wake(now);
      if (this.#handler.catchesTimers) this.handlePacket(wake);
      else this.run(wake);
    };
    this.#alarm = { at, timer: setTimeout(ring, Math.max(1, Math.ceil(at - monotonicMillis()))) };
  }
}
