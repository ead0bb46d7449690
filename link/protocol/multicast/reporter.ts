/**
 * A `Reporter` sends a role's joins and leaves to the neighbors that are nearer to the senders. Nothing
 * acknowledges them, so it repeats each change, and refreshes the joins on a timer.
 */

import type { Timer } from "../../core/timers.ts";
import type { GroupUpdate, Interest } from "../../wire/aero/group-message.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Address } from "../../wire/ip/address.ts";
import type { Context } from "../context.ts";

// Ours.
export const REFRESH_MS = 5_000;
/** After each change, so that one lost message costs no whole refresh interval. */
const REPEAT_DELAYS_MS = [0, 200, 1_000];

/** The reporter reads from this what to report and to whom, and sends through it. */
export interface ReportSource {
  audience(): readonly NodeId[];
  /** Every group that may be wanted. */
  groups(): Iterable<Address>;
  interest(to: NodeId, group: Address): Interest | undefined;
  tell(to: NodeId, updates: readonly GroupUpdate[]): void;
}

export class Reporter {
  readonly #context: Context;
  readonly #source: ReportSource;
  #changed: Map<string, Address> | undefined;
  #refresh: Timer | undefined;

  constructor(context: Context, source: ReportSource) {
    this.#context = context;
    this.#source = source;
  }

  /** The changes of one event go out together. */
  changed(group: Address): void {
    if (!this.#changed) {
      const batch = new Map<string, Address>();
      this.#changed = batch;
      this.#context.after(0, () => {
        this.#changed = undefined;
      });
      for (const delayMs of REPEAT_DELAYS_MS)
        this.#context.after(delayMs, () => this.#report([...batch.values()]));
    }
    this.#changed.set(group.toString(16), group);
    this.#refresh ??= this.#context.after(REFRESH_MS, () => this.#reportAll());
  }

  /** Reports every group again, for a neighbor that is new or has lost its state. */
  repeat(): void {
    for (const group of this.#source.groups()) this.changed(group);
  }

  #reportAll(): void {
    const groups = [...this.#source.groups()];
    this.#refresh = groups.length > 0 ? this.#context.after(REFRESH_MS, () => this.#reportAll()) : undefined;
    this.#report(groups, ({ verb }) => verb === "join");
  }

  #report(groups: readonly Address[], keep: (update: GroupUpdate) => boolean = () => true): void {
    for (const to of this.#source.audience()) {
      const updates = groups.map((group): GroupUpdate => {
        const interest = this.#source.interest(to, group);
        return interest ? { group, verb: "join", ...interest } : { group, verb: "leave" };
      });
      this.#source.tell(to, updates.filter(keep));
    }
  }
}
