/**
 * An ND probe is a Neighbor Solicitation in the link's own encapsulation: draft-templin-aerolink-55 §3.13 and §3.18.
 * There is one for each path. Its `Liveness` says when to probe and what silence means, and its `PathSize` says how
 * large the probes are. ICMP errors only make the next probe come sooner.
 */

import { MAX_RETRY, NONCE_BYTES } from "../../core/constants.ts";
import type { Millis } from "../../core/timers.ts";
import { shimBytesOf, VXLAN_SHIM_BYTES } from "../../encap/table.ts";
import type { Endpoint } from "../../wire/ip/address.ts";
import { outerBytes } from "../../wire/ip/udp.ts";
import type { Context } from "../context.ts";
import type { PathState } from "../effects.ts";
import type { Path } from "../neighbor/neighbor.ts";
import { Liveness, type LivenessOwner } from "./liveness.ts";
import { PathSize, type SizeRange } from "./path-size.ts";
import { type ProbeKind, Prober, type Verdict } from "./prober.ts";

export interface ProbeOwner extends LivenessOwner {
  /** The role's interval for this path, or nothing to stop probing. */
  interval(path: NdProbe): number | undefined;
  /** With no size, it is not padded. */
  send(path: NdProbe, nonce: Buffer, size: number | undefined): void;
  /** Its state or MTU has changed, or a first probe has gone unanswered. */
  changed(path: NdProbe, hasFailed: boolean): void;
  /** A round has gone unanswered. */
  missed(path: NdProbe): void;
}

const MIN_ROUND_GAP_MS = 100;
const PROMPTED_PROBE_GAP_MS = 500;

/** What the neighbor has done: sent a probe of its own, refused one of ours as out of date, or missed one. */
export type Prompt = "probed" | "refused" | "missed";

export class NdProbe implements Path, ProbeKind, SizeRange {
  /** Rounds are forgotten whole: late answers to only the smaller probes of one would pass for a lower MTU. */
  readonly rememberedRounds = 8;
  readonly prober: Prober;
  readonly liveness: Liveness;
  readonly underlay: number;
  readonly peer: Endpoint;
  readonly #context: Context;
  readonly #owner: ProbeOwner;
  readonly #size: PathSize;
  /** What the table said before a restart stands until probes differ. */
  proven: boolean;
  /** When the path last came up. */
  upAt: Millis = 0;
  /** When the neighbor last probed us from its end. */
  heardAt: Millis | undefined;
  /** Our end, as the neighbor last saw it. */
  observed: Endpoint | undefined;
  /** Set by an ICMP error, until the next round. */
  #isSuspected = false;
  /** `#hasWorked`, as it was at the last change. */
  #wasWorking = false;
  readonly #promptedAt = new Map<Prompt, Millis>();

  constructor(context: Context, owner: ProbeOwner, { underlay, peer, mtu, proven }: Path) {
    this.prober = new Prober(context, this);
    this.liveness = new Liveness(context, owner, this, this.prober);
    this.#context = context;
    this.#owner = owner;
    this.#size = new PathSize(this, mtu);
    this.underlay = underlay;
    this.peer = peer;
    this.proven = proven;
  }

  get state(): PathState {
    return this.prober.state;
  }

  get mtu(): number {
    return this.#size.mtu;
  }

  /** Only for the few Servers and Relays: a Server's probes of all its Clients must not leave in one burst. */
  get isAligned(): boolean {
    return this.liveness.isToInfra;
  }

  get floor(): number {
    return this.#context.minPathMtu;
  }

  /** The largest size that is worth trying. */
  get ceiling(): number {
    const { environment, encapsulation, settings, minPathMtu, config } = this.#context;
    // Direct data may have a longer header than the link's own, and is bound by the same size.
    const framing = config.forms?.includes("vxlan") ? VXLAN_SHIM_BYTES : 0;
    const direct =
      outerBytes(this.peer) + (config.encapsulation ? shimBytesOf(config.encapsulation) : framing);
    const useful = settings.mtu + Math.max(encapsulation.overhead(this.peer), direct);
    const first = environment.underlayMtu(this.underlay, this.peer.address);
    return Math.max(minPathMtu, this.fit(Math.min(useful, first)));
  }

  /** Whether a check of its MTU is under way, or about to be. */
  get isCheckingMtu(): boolean {
    return this.#size.isInQuestion || this.#size.isSearchDue(this.#context.now);
  }

  get reportedMtu(): number | undefined {
    return this.#size.hint || undefined;
  }

  fit(size: number): number {
    return this.#context.encapsulation.probeSize?.(this.peer, size) ?? size;
  }

  /**
   * Probes out of turn. With a prompt, it does so only once for a burst: it may send several probes, so two ends
   * that answered each of those with more would flood each other just when one is too busy to keep up.
   */
  probeNow(prompt?: Prompt): void {
    const { now } = this.#context;
    if (prompt && now - (this.#promptedAt.get(prompt) ?? -Infinity) < PROMPTED_PROBE_GAP_MS) return;
    if (prompt) this.#promptedAt.set(prompt, now);
    this.prober.sendNow(this.prober.isRunning && !this.#hasWorked ? this.#size.guess(now) : [this.floor]);
  }

  /** An ICMP error came back from the underlay (§3.14). `mtu` is 0 unless it was Packet Too Big. */
  suspect(mtu: number): void {
    if (!this.prober.isRunning || this.state === "down") return;
    if (mtu === 0) this.liveness.noteRefused();
    const isNews = mtu > this.floor && mtu !== this.#size.hint;
    // It may be about a search for a larger size, and not about data. A silent path has probes enough.
    if (!isNews && (mtu >= this.mtu || this.prober.silentRounds > MAX_RETRY)) return;
    if (isNews) this.#size.hint = mtu;
    if (mtu > 0) this.#size.search();
    this.#isSuspected = true;
    this.prober.reschedule(MIN_ROUND_GAP_MS);
  }

  /**
   * The neighbor has probed us, which it may do because it misses our data. It is also a Server's occasion to check
   * the MTU of a path that it seldom probes.
   */
  hearProbe(): void {
    const { prober, liveness } = this;
    const { now } = this.#context;
    this.heardAt = now;
    // The path is open now, and may not have been when we last tried it.
    if (prober.isRunning && prober.isInDoubt) this.probeNow("probed");
    if (this.state !== "up" || liveness.isToInfra || now - prober.sentAt < 2 * liveness.timeoutMs) return;
    liveness.readUse();
    const isWatched = this.#owner.interval(this) === this.#context.settings.probeIntervalMs;
    if (isWatched ? liveness.use.sentAt > prober.sentAt : this.#size.isAtRisk(liveness.use)) prober.hasten();
  }

  /** The kernel has sent data for a while, and received none. */
  hearUnanswered(): void {
    const { now, settings } = this.#context;
    if (this.state === "up" && now - this.prober.sentAt >= settings.probeIntervalMs) this.prober.hasten();
  }

  /** Checks the MTU now, and looks for a larger one. */
  search(): void {
    if (!this.prober.isRunning || this.state !== "up") return;
    this.#size.search();
    this.prober.reschedule(MIN_ROUND_GAP_MS);
  }

  interval(): number | undefined {
    const intervalMs = this.#owner.interval(this);
    return intervalMs === undefined ? undefined : this.liveness.pace(intervalMs);
  }

  patience(): number {
    return this.liveness.patience();
  }

  isDue(): boolean {
    return this.liveness.isDue() || this.#isSuspected || this.isCheckingMtu;
  }

  judge(): Verdict {
    this.liveness.readUse();
    return this.#hasWorked || this.proven ? this.liveness.judge() : "down";
  }

  beginRound(): number[] {
    const { now } = this.#context;
    const { silentRounds } = this.prober;
    this.#isSuspected = false;
    this.liveness.readUse();
    this.#size.review(now);
    // A late answer to a small probe of the silence must not pass for the MTU of a path that has come back.
    if (this.#wasWorking && !this.#hasWorked) this.prober.forgetUnanswered();
    if (!this.#hasWorked) return this.#size.guess(now);
    if (silentRounds === 0) return this.#size.plan(now, this.liveness.use);
    // Where the verdict comes quickly, loss must not pass for a cut. Elsewhere a busy neighbor is to be spared.
    return this.liveness.isUrgent && silentRounds < MAX_RETRY ? [this.floor, this.floor] : [this.floor];
  }

  send(size: number): string {
    const nonce = this.#context.environment.randomBytes(NONCE_BYTES);
    this.#owner.send(this, nonce, size > this.floor ? size : undefined);
    return nonce.toString("hex");
  }

  onAnswer(size: number, was: PathState): boolean {
    this.liveness.noteAnswer();
    this.#size.answer(size, was === "down");
    const isSearchDue = this.#size.isSearchDue(this.#context.now) && this.mtu < this.ceiling;
    if (!this.#size.isInQuestion && !isSearchDue) return true;
    this.prober.reschedule(Math.max(MIN_ROUND_GAP_MS, this.liveness.timeoutMs));
    return false;
  }

  onChange(was: PathState): void {
    const { state } = this;
    if (state !== "probing" || this.prober.isLapsed) this.proven = state === "up";
    if (state === "up" && was !== "up") this.upAt = this.#context.now;
    const hasFailed = state === "down" && this.#wasWorking;
    this.#wasWorking = this.#hasWorked;
    this.#owner.changed(this, hasFailed);
  }

  onSilence(): void {
    this.#owner.missed(this);
  }

  onIdle(): void {
    this.prober.reset();
    this.proven = false;
    this.liveness.noteAnswer();
    this.#size.forget();
    this.#wasWorking = false;
    this.#owner.changed(this, false);
  }

  /** Whether it is up, or was until it lapsed. */
  get #hasWorked(): boolean {
    return this.state === "up" || this.prober.isLapsed;
  }
}
