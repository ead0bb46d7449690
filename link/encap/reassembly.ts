/** Reassembly puts the fragments of any encapsulation together again, by the rules of RFC 8200 §4.5. */

import type { Clock } from "../core/steps.ts";
import type { Timer } from "../core/timers.ts";
import type { Fragment } from "../wire/aero/aero-header.ts";
import type { NodeId } from "../wire/aero/identity.ts";
import type { DropReason } from "../wire/drop.ts";

// Ours. IPv6 waits 60 s, but a tunnel's fragments leave together, and a stale one only takes room.
const TIMEOUT_MS = 5_000;
const MAX_FRAGMENTS = 32;
const MAX_PACKETS_PER_PEER = 128;
/** At the largest MTU, this bounds the memory at 18 MiB. */
const MAX_PACKETS = 2048;

export interface ReassemblyRules {
  maxBytes(): number;
  /** A fragment that would leave a smaller hole than this is refused. */
  readonly minHoleBytes?: number;
  /** In place of `MAX_PACKETS`. */
  readonly maxPackets?: number;
}

interface Partial<F> {
  readonly pieces: F[];
  readonly timer: Timer;
  received: number;
  total: number | undefined;
}

export class Reassembly<F extends Fragment> {
  readonly #rules: ReassemblyRules;
  readonly #context: Clock;
  readonly #byPeer = new Map<NodeId, Map<number, Partial<F>>>();
  #count = 0;

  constructor(context: Clock, rules: ReassemblyRules) {
    this.#context = context;
    this.#rules = rules;
  }

  /** The fragments of a packet that is still incomplete. */
  held(peer: NodeId, identification: number): readonly F[] | undefined {
    return this.#byPeer.get(peer)?.get(identification)?.pieces;
  }

  /** Half of the room is taken, the peer's or everyone's. */
  isCongested(peer: NodeId): boolean {
    return (
      2 * (this.#byPeer.get(peer)?.size ?? 0) >= MAX_PACKETS_PER_PEER || 2 * this.#count >= this.#maxPackets
    );
  }

  get #maxPackets(): number {
    return this.#rules.maxPackets ?? MAX_PACKETS;
  }

  /** Once this fragment completes a packet, returns the first fragment with all of the data. */
  add(peer: NodeId, fragment: F): F | undefined {
    const { identification, offset, data } = fragment;
    const end = offset + data.length;
    if (end > this.#rules.maxBytes()) return this.#abandon(peer, identification, "too_big");
    const partial = this.#byPeer.get(peer)?.get(identification) ?? this.#begin(peer, identification);

    const clash = partial.pieces.find(
      (piece) => piece.offset < end && offset < piece.offset + piece.data.length,
    );
    if (clash?.offset === offset && clash.more === fragment.more && clash.data.equals(data)) return undefined;
    if (clash) return this.#abandon(peer, identification, "fragment_overlap");
    const holes = partial.pieces.map((piece) =>
      Math.max(piece.offset - end, offset - piece.offset - piece.data.length),
    );
    if (holes.some((hole) => hole > 0 && hole < (this.#rules.minHoleBytes ?? 0)))
      return void this.#context.drop("fragment_size");
    if (partial.pieces.length === MAX_FRAGMENTS) return this.#abandon(peer, identification, "limit");
    if (!fragment.more && partial.total !== undefined)
      return this.#abandon(peer, identification, "malformed");

    if (!fragment.more) partial.total = end;
    partial.pieces.push({ ...fragment, data: Buffer.from(data) });
    partial.received += data.length;
    const { pieces, total } = partial;
    if (total === undefined) return undefined;
    if (pieces.some((piece) => piece.offset >= total))
      return this.#abandon(peer, identification, "malformed");
    if (partial.received < total) return undefined;
    this.#forget(peer, identification);
    const [first = fragment] = pieces.sort((a, b) => a.offset - b.offset);
    return { ...first, more: false, data: Buffer.concat(pieces.map((piece) => piece.data)) };
  }

  /** When room runs out, the oldest packet is dropped: its other fragments are the least likely to come. */
  #begin(peer: NodeId, identification: number): Partial<F> {
    const crowded = (this.#byPeer.get(peer)?.size ?? 0) >= MAX_PACKETS_PER_PEER;
    const [evictFrom] = crowded ? [peer] : this.#count >= this.#maxPackets ? this.#byPeer.keys() : [];
    if (evictFrom !== undefined) {
      const [oldest = 0] = this.#byPeer.get(evictFrom)?.keys() ?? [];
      this.#abandon(evictFrom, oldest, "limit");
    }
    const timer = this.#context.after(TIMEOUT_MS, () =>
      this.#abandon(peer, identification, "fragment_timeout"),
    );
    const partial: Partial<F> = { pieces: [], timer, received: 0, total: undefined };
    this.#byPeer.set(peer, (this.#byPeer.get(peer) ?? new Map()).set(identification, partial));
    this.#count++;
    return partial;
  }

  #abandon(peer: NodeId, identification: number, reason: DropReason): undefined {
    this.#forget(peer, identification);
    this.#context.drop(reason);
  }

  #forget(peer: NodeId, identification: number): void {
    const partials = this.#byPeer.get(peer);
    partials?.get(identification)?.timer.cancel();
    if (partials?.delete(identification)) this.#count--;
    if (partials?.size === 0) this.#byPeer.delete(peer);
  }
}
