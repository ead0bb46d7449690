/** A receiver reports lost fragments, and the sender repeats them: draft-templin-6man-omni-47 §6.7. The times and limits are ours. */

import type { Millis, Timer } from "../../core/timers.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Carrier } from "../../wire/omni/oal/carrier.ts";
import { type FragmentReport, ordinalBit } from "../../wire/omni/options/sub-options.ts";
import type { LinkContext, LinkOwner } from "../context.ts";
import type { Reassembly } from "../reassembly.ts";

/** The link persistence: how long a sender keeps its fragments. */
const PERSISTENCE_MS = 1_000;
const MAX_KEPT_BYTES = 8 << 20;
/** Before each report of one packet, counted from the last report or the last new fragment. */
const REPORT_GAPS_MS = [10, 20, 40, 80, 160, 320];
/** With no more, a report fits the smallest path in one piece. */
const REPORTS_PER_MESSAGE = 24;

interface Kept {
  readonly carriers: readonly Buffer[];
  readonly bytes: number;
  readonly sentAt: Millis;
  readonly transmit: (carrier: Buffer) => void;
  repeats: number;
}

/** The sender keeps its fragments for a while, to repeat those that are reported lost. */
export class SentFragments {
  readonly #context: LinkContext;
  /** The oldest first. */
  readonly #kept = new Map<string, Kept>();
  #bytes = 0;

  constructor(context: LinkContext) {
    this.#context = context;
  }

  keep(to: NodeId, identification: number, carriers: readonly Buffer[], transmit: Kept["transmit"]): void {
    const key = `${to} ${identification}`;
    const bytes = carriers.reduce((sum, { length }) => sum + length, 0);
    this.#forget(key);
    this.#kept.set(key, { carriers, bytes, sentAt: this.#context.now, transmit, repeats: 0 });
    this.#bytes += bytes;
    this.sweep();
  }

  repeat(to: NodeId, reports: readonly FragmentReport[]): void {
    this.sweep();
    for (const { identification, bitmap } of reports) {
      const kept = this.#kept.get(`${to} ${identification}`);
      if (!kept || ++kept.repeats > REPORT_GAPS_MS.length) continue;
      for (const [ordinal, carrier] of kept.carriers.entries())
        if (!(bitmap & ordinalBit(ordinal))) kept.transmit(carrier);
    }
  }

  sweep(): void {
    for (const [key, { sentAt }] of this.#kept) {
      if (this.#bytes <= MAX_KEPT_BYTES && this.#context.now - sentAt < PERSISTENCE_MS) return;
      this.#forget(key);
    }
  }

  #forget(key: string): void {
    this.#bytes -= this.#kept.get(key)?.bytes ?? 0;
    this.#kept.delete(key);
  }
}

interface Awaited {
  reports: number;
  since: Millis;
}

/** The receiver reports what is missing. It watches no more packets than reassembly has held within one gap. */
export class MissingFragments {
  readonly #context: LinkContext;
  readonly #reassembly: Reassembly<Carrier>;
  readonly #owner: LinkOwner;
  readonly #awaited = new Map<NodeId, Map<number, Awaited>>();
  #timer: Timer | undefined;

  constructor(context: LinkContext, owner: LinkOwner, reassembly: Reassembly<Carrier>) {
    this.#context = context;
    this.#reassembly = reassembly;
    this.#owner = owner;
  }

  /** A fragment has come, and its packet is still incomplete. */
  await(from: NodeId, identification: number): void {
    const packets = this.#awaited.get(from) ?? new Map<number, Awaited>();
    packets.set(identification, {
      reports: packets.get(identification)?.reports ?? 0,
      since: this.#context.now,
    });
    this.#awaited.set(from, packets);
    this.#schedule();
  }

  #schedule(): void {
    if (this.#awaited.size === 0) return;
    this.#timer ??= this.#context.after(REPORT_GAPS_MS[0] ?? 0, () => {
      this.#timer = undefined;
      for (const [from, packets] of this.#awaited) {
        const due = this.#due(from, packets);
        while (due.length > 0) this.#owner.tell(from, { reports: due.splice(0, REPORTS_PER_MESSAGE) });
        if (packets.size === 0) this.#awaited.delete(from);
      }
      this.#schedule();
    });
  }

  #due(from: NodeId, packets: Map<number, Awaited>): FragmentReport[] {
    const { now } = this.#context;
    const due: FragmentReport[] = [];
    for (const [identification, awaited] of packets) {
      const [held, gapMs] = [this.#reassembly.held(from, identification), REPORT_GAPS_MS[awaited.reports]];
      if (!held || gapMs === undefined) packets.delete(identification);
      else if (now - awaited.since >= gapMs) {
        Object.assign(awaited, { reports: awaited.reports + 1, since: now });
        const bitmap = held.reduce((bits, { ordinal }) => bits | ordinalBit(ordinal), 0) >>> 0;
        due.push({ identification, bitmap });
      }
    }
    return due;
  }
}
