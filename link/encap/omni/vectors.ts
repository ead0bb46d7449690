/**
 * This keeps the forwarding vectors that a role has with its neighbors, and their windows:
 * draft-templin-6man-omni-47 §6.4 and §6.6.
 * Each direction is agreed by itself, with a SYN on the sender's probe and an ACK on the answer.
 */

import type { Millis } from "../../core/timers.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Addresses } from "../../wire/ip/address.ts";
import type { Adaptation } from "../../wire/omni/adaptation.ts";
import type { Carrier } from "../../wire/omni/oal/carrier.ts";
import { JOB } from "../../wire/omni/options/multilink.ts";
import { MAX_WINDOW } from "../../wire/omni/options/option.ts";
import type { LinkContext, LinkNeighbor, Vector } from "../context.ts";
import { omniOf } from "./addresses.ts";

/** The one in use, its successor, and one more for a sender that restarts between the two. */
const MAX_INBOUND = 3;
/** Within the ReachableTime of RFC 4861 §10, even for a neighbor that is probed every 14 s. */
const REFRESH_MS = 20_000;

interface Sending {
  /** Our own MFVI for the vector. */
  readonly prober: number;
  /** The window that we are offering, or will. With no vector, we already send in it. */
  offer?: { readonly initial: number; ends?: Addresses };
  agreedAt: Millis;
  sent: number;
}

export class Vectors {
  readonly #context: LinkContext;
  readonly #sending = new Map<NodeId, Sending>();

  constructor(context: LinkContext) {
    this.#context = context;
  }

  /** `ends` are the probe's OAL addresses. */
  ask(neighbor: LinkNeighbor, ends: Addresses): Adaptation {
    const state = this.#stateOf(neighbor.id);
    const { prober } = state;
    if (neighbor.outbound && this.#context.now - state.agreedAt < REFRESH_MS)
      return { vector: { job: JOB.followA, prober, given: neighbor.outbound.index } };
    // The neighbor keeps the addresses that a window first came with.
    const offered = state.offer?.ends ?? ends;
    if (offered.source !== ends.source || offered.destination !== ends.destination) state.offer = undefined;
    const { initial } = Object.assign(this.#offerTo(neighbor), { ends });
    const vector = { job: JOB.initialize, prober, given: 0 };
    return { offer: { initial, window: MAX_WINDOW }, vector, bulk: omniOf(this.#context).bulk };
  }

  /** A stranger's probe is answered too, but it is given nothing. */
  answer(
    neighbor: LinkNeighbor | undefined,
    { offer, vector, bulk }: Adaptation,
    ends: Addresses,
  ): Adaptation {
    const { prober = 0, given = 0 } = vector ?? {};
    const inbound = neighbor?.inbound ?? [];
    if (!offer) {
      const reset = !inbound.some(({ index }) => index === given);
      return vector ? { vector: { job: JOB.followB, prober, given }, reset } : {};
    }
    if (!neighbor) return { vector: { job: JOB.build, prober, given: 0 } };
    const granted = inbound.find(({ initial }) => initial === offer.initial) ?? {
      ...{ index: this.#newIndex(), initial: offer.initial, window: MAX_WINDOW },
      ...{ source: ends.source, destination: ends.destination },
      bulk: bulk === true && omniOf(this.#context).bulk,
    };
    if (!inbound.includes(granted))
      this.#context.table.setVectors(neighbor.id, { inbound: [granted, ...inbound].slice(0, MAX_INBOUND) });
    return {
      acknowledged: { next: (granted.initial + 1) >>> 0, window: granted.window },
      vector: { job: JOB.build, prober, given: granted.index },
      bulk: granted.bulk,
    };
  }

  /** Returns whether the neighbor has lost our vector, so that a probe is due. */
  conclude(
    { id, outbound }: LinkNeighbor,
    { acknowledged, vector, reset, bulk = false }: Adaptation,
  ): boolean {
    const { table, now } = this.#context;
    const state = this.#stateOf(id);
    const index = vector?.given;
    if (reset && outbound && index === outbound.index) {
      table.setVectors(id, { outbound: undefined });
      return true;
    }
    const { initial = 0, ends } = state.offer ?? {};
    if (!ends || !index || acknowledged?.next !== (initial + 1) >>> 0 || acknowledged.window < 2)
      return false;
    // What was sent in the window before it was agreed must not be numbered again.
    Object.assign(state, { offer: undefined, agreedAt: now, sent: outbound ? 0 : state.sent });
    table.setVectors(id, { outbound: { index, initial, window: acknowledged.window, ...ends, bulk } });
    return false;
  }

  /** The next probe asks for a new vector. */
  expire(id: NodeId): void {
    this.#stateOf(id).agreedAt = -Infinity;
  }

  /**
   * The lower half of a window is ours, and the upper half the kernel's. Each starts again when it is used up,
   * so that data outlives a control plane that is down.
   */
  nextIdentification(neighbor: LinkNeighbor): number {
    const { initial, window = MAX_WINDOW } = neighbor.outbound ?? {
      ...this.#offerTo(neighbor),
      window: undefined,
    };
    return (initial + 1 + (this.#stateOf(neighbor.id).sent++ % (window >> 1))) >>> 0;
  }

  /** The vector whose window a neighbor's carrier is in. */
  find({ inbound }: LinkNeighbor, { index, identification, form }: Carrier): Vector | undefined {
    return inbound?.find(
      (it) =>
        (index ?? it.index) === it.index &&
        (identification - it.initial) >>> 0 <= it.window &&
        (form !== "bulk" || it.bulk),
    );
  }

  /** Forgets those that are no longer neighbors. */
  sweep(): void {
    for (const id of this.#sending.keys()) if (!this.#context.table.neighbor(id)) this.#sending.delete(id);
  }

  #stateOf(id: NodeId): Sending {
    let state = this.#sending.get(id);
    if (!state) {
      // In a window from before a restart, the start may have been used a moment ago.
      const sent = this.#context.table.neighbor(id)?.outbound ? this.#context.randomWord() : 0;
      state = { prober: this.#newIndex(), agreedAt: -Infinity, sent };
      this.#sending.set(id, state);
    }
    return state;
  }

  /** A new window lies at least a whole one away from the last. */
  #offerTo({ id, outbound }: LinkNeighbor): NonNullable<Sending["offer"]> {
    const state = this.#stateOf(id);
    const distance = (): number => 2 * MAX_WINDOW + (this.#context.randomWord() % (2 ** 32 - 4 * MAX_WINDOW));
    state.offer ??= { initial: ((outbound?.initial ?? 0) + distance()) >>> 0 };
    return state.offer;
  }

  #newIndex(): number {
    return this.#context.randomWord() || 1;
  }
}
