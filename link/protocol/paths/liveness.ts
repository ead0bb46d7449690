/**
 * A `Liveness` decides when one path is probed, and what its silence means.
 *
 * Probes are answered by the neighbor's process, and data is carried by its kernel. So silence alone does not tell a
 * dead path from a busy or stopped process, and there are three verdicts on a path that has worked:
 *
 * - It is down at once if the neighbor is seen to be running all the same: it answers on another path or by way of
 *   a Server, or it goes on probing us.
 * - Otherwise it lapses. It is not called down, but traffic avoids it if there is something else that answers.
 *   Direct data stays on it while data arrives by it.
 * - It is down when neither an answer nor data has come for a long time.
 *
 * Data that arrives proves only its own direction. If ours is cut, the neighbor misses our data and probes us, and
 * that makes us probe in turn.
 */

import { MAX_RETRY } from "../../core/constants.ts";
import type { Via } from "../../core/datagram.ts";
import type { Millis } from "../../core/timers.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Context } from "../context.ts";
import { type PathUse, unused } from "../forwarding/path-use.ts";
import { isInfraNeighbor } from "../neighbor/neighbor.ts";
import type { Prober, Verdict } from "./prober.ts";

/** Ours, in units of the link's probe interval. With the default of 500 ms, an idle path lapses within 2.7 s. */
const INTERVALS = {
  /** Between probes of a path that is idle, or on which data arrives. */
  idle: 3,
  /** Data has to have arrived this lately to stand in for a probe. */
  freshData: 1 / 4,
  /** What is allowed beyond the round trip, where traffic waits and has somewhere else to go. */
  quickRetry: 1 / 8,
  /** The least time before any other probe is repeated. */
  slowRetry: 0.8,
  /** The silence after which a path lapses. */
  lapse: 2.4,
  /** Data that has arrived this lately keeps a silent path in use. */
  hold: 5,
} as const;
/** Ours: a longer round trip has measured a pause of either process, and must not put off the next verdict. */
const MAX_ROUND_TRIP_MS = 1_500;
/** Ours: common NATs forget an idle mapping after 30 s. */
const KEEPALIVE_MS = 20_000;
/** Ours: a Server that comes back must not be met by a flood of probes from all its Clients. */
const SPARING_MS = 1_500;
/** Ours: how long after its last data a path's use is still read in every interval. */
const ACTIVE_MS = 10_000;
/** Ours: the silence after which a path is down with no other sign. Nothing is lost between two roles of one node. */
const PATIENCE_MS = { usual: 10_000, onNode: 60_000 } as const;

/** What a `Liveness` needs to know of the neighbor's other paths, and of the role. */
export interface LivenessOwner {
  readonly id: NodeId;
  /** Whether another path to the neighbor is up. */
  hasSpare(path: Via): boolean;
  /** False while a Client's direct data would be no better off by way of a Server. */
  mayLapse(): boolean;
}

export class Liveness {
  /** As it was last read. */
  use: PathUse = unused();
  readonly #context: Context;
  readonly #owner: LivenessOwner;
  readonly #path: Via;
  readonly #prober: Prober;
  /** What has been learned in the present silence. Rounds are counted from its start. */
  #signs: { runningInRound?: number; probedInRound?: number; isRefused?: boolean } = {};

  constructor(context: Context, owner: LivenessOwner, path: Via, prober: Prober) {
    this.#context = context;
    this.#owner = owner;
    this.#path = path;
    this.#prober = prober;
  }

  /** A Server or Relay has many neighbors, so it is probed sparingly. It also has equals, so it is readily avoided. */
  get isToInfra(): boolean {
    const neighbor = this.#context.table.neighbor(this.#owner.id);
    return neighbor !== undefined && isInfraNeighbor(neighbor);
  }

  /** Whether data has arrived during the present silence, and goes on arriving. */
  get isCarrying(): boolean {
    const { receivedAt } = this.use;
    const isLate = receivedAt > this.#prober.silentSince + this.timeoutMs;
    return isLate && this.#context.now - receivedAt < this.#intervals(INTERVALS.hold);
  }

  /** Whether we have sent data lately. */
  get isSending(): boolean {
    return this.#context.now - this.use.sentAt < ACTIVE_MS;
  }

  /** How long an answer may take: one and a half times the usual round trip, or the longest recent one. */
  get timeoutMs(): number {
    const { roundTripsMs } = this.#prober;
    const latest = roundTripsMs.slice(0, 3).sort((a, b) => a - b);
    const usual = Math.min(latest[(latest.length - 1) >> 1] ?? 0, MAX_ROUND_TRIP_MS);
    const longest = Math.min(Math.max(0, ...roundTripsMs), this.#intervals(INTERVALS.slowRetry));
    return this.#intervals(INTERVALS.quickRetry) + Math.max(1.5 * usual, longest);
  }

  readUse(): void {
    this.use = this.#context.table.pathUse(this.#owner.id, this.#path);
  }

  /** The time from one round to the next, given the role's interval for this neighbor. */
  pace(intervalMs: number): number {
    const { state, isLapsed } = this.#prober;
    const idleMs = this.#intervals(INTERVALS.idle);
    if (state === "up" && !this.#isActive) return Math.min(KEEPALIVE_MS, Math.max(intervalMs, idleMs));
    const isSpared = (state === "down" || isLapsed) && this.isToInfra;
    return Math.min(KEEPALIVE_MS, Math.max(intervalMs, isSpared ? Math.min(idleMs, SPARING_MS) : 0));
  }

  /** Whether a round of a path that answers needs a probe. It reads the path's use. */
  isDue(): boolean {
    const wasActive = this.#isActive;
    this.readUse();
    const { now } = this.#context;
    const { sentAt, receivedAt } = this.use;
    const probedAt = this.#prober.sentAt;
    const idleMs = Math.min(KEEPALIVE_MS, this.#intervals(INTERVALS.idle));
    if (!wasActive || now - probedAt > idleMs - this.#intervals(1 / 2)) return true;
    // A Server seldom probes its Clients, so it would not tell us that it misses our data.
    if (sentAt > probedAt && this.isToInfra) return true;
    // Data that stopped just as the last probe was answered may have been stopped by a cut.
    const wasBusy = sentAt > probedAt || receivedAt > probedAt - this.#intervals(1);
    return wasBusy && now - receivedAt > this.#intervals(INTERVALS.freshData);
  }

  /** The time after which an unanswered probe is followed by another. */
  patience(): number {
    const prober = this.#prober;
    if (prober.state !== "up" && !prober.isLapsed) return this.#intervals(1);
    if (this.#signs.runningInRound !== undefined) return this.timeoutMs;
    if (prober.isLapsed) return this.pace(this.#intervals(1));
    const isQuick = this.isUrgent && prober.silentRounds <= MAX_RETRY;
    return Math.max(this.timeoutMs, isQuick ? 0 : this.#intervals(INTERVALS.slowRetry));
  }

  /** Whether traffic waits on this path, and could take another. */
  get isUrgent(): boolean {
    return this.isSending && (!this.isToInfra || this.#owner.hasSpare(this.#path));
  }

  /** For a path that has worked, and has now missed three rounds or more. */
  judge(): Verdict {
    const { silentRounds, silentMs } = this.#prober;
    const { runningInRound = Infinity, isRefused } = this.#signs;
    // A neighbor that has only just woken gets a probe of its own to answer.
    if (silentRounds > runningInRound) return "down";
    if (silentMs < Math.floor(this.#intervals(INTERVALS.lapse))) return "hold";
    const patienceMs = this.#isOnNode ? PATIENCE_MS.onNode : PATIENCE_MS.usual;
    if (silentMs >= patienceMs && this.#context.now - this.use.receivedAt >= patienceMs) return "down";
    if (this.isToInfra) return isRefused && !this.isCarrying ? "down" : "lapse";
    return !this.isCarrying && this.#owner.mayLapse() ? "lapse" : "hold";
  }

  /** The neighbor has answered something that we sent at this time, by another way. */
  noteRunning(askedAt: Millis): void {
    const prober = this.#prober;
    if (prober.silentRounds === 0 || askedAt <= prober.silentSince || !prober.isRunning) return;
    if (prober.state === "down" || this.#signs.runningInRound !== undefined) return;
    this.#signs.runningInRound = prober.silentRounds;
    if (prober.state === "up" || prober.isLapsed) prober.reschedule(this.timeoutMs);
  }

  /** The neighbor has probed us. A process that wakes sends before it reads, so it takes two rounds to show anything. */
  noteProbed(): void {
    const { silentRounds } = this.#prober;
    if (silentRounds < 2) return;
    this.#signs.probedInRound ??= silentRounds;
    if (silentRounds > this.#signs.probedInRound) this.noteRunning(this.#context.now);
  }

  /** An ICMP error says that nothing listens there. */
  noteRefused(): void {
    this.#signs.isRefused = true;
  }

  noteAnswer(): void {
    this.#signs = {};
  }

  get #isActive(): boolean {
    return this.#prober.sentAt - Math.max(this.use.sentAt, this.use.receivedAt) < ACTIVE_MS;
  }

  get #isOnNode(): boolean {
    return this.#context.localEndpoint(this.#path)?.address === this.#path.peer.address;
  }

  #intervals(count: number): number {
    return count * Math.min(this.#context.settings.probeIntervalMs, KEEPALIVE_MS);
  }
}
