/**
 * An ND probe is a Neighbor Solicitation in the link's own encapsulation: draft-templin-aerolink-55 §3.13 and §3.18.
 * It is as large as the data, so a path that passes only small packets is found out. This kind of probe chooses the
 * sizes, and takes the path's MTU from the answers. ICMP errors only make the next probe come sooner.
 */

import { MAX_RETRY, NONCE_BYTES } from "../../core/constants.ts";
import type { Millis } from "../../core/timers.ts";
import { shimBytesOf, VXLAN_SHIM_BYTES } from "../../encap/table.ts";
import type { Endpoint } from "../../wire/ip/address.ts";
import { IPV6_MIN_MTU } from "../../wire/ip/ip.ts";
import { outerBytes } from "../../wire/ip/udp.ts";
import type { Context } from "../context.ts";
import type { PathState } from "../effects.ts";
import type { Path } from "../neighbor/neighbor.ts";
import { type ProbeKind, Prober } from "./prober.ts";

export interface ProbeOwner {
  /** The time between probes while they are answered, or nothing to stop probing. */
  interval(path: NdProbe): number | undefined;
  /** The time after which an unanswered probe is followed by another. */
  patience(path: NdProbe): number;
  /** With no size, it is not padded. */
  send(path: NdProbe, nonce: Buffer, size: number | undefined): void;
  /** Its state or MTU has changed, or a first probe has gone unanswered. */
  changed(path: NdProbe, was: PathState): void;
}

/** Ours: the MTUs of Ethernet, clouds, PPPoE and the usual tunnels. */
export const COMMON_MTUS: readonly number[] = [
  8896, 1500, 1492, 1480, 1460, 1450, 1420, 1400, 1360, 1280, 1024, 800,
];
const SEARCH_INTERVAL_MS = 60_000;
/** Loss can pass for a smaller MTU, so the search is repeated soon after the MTU falls. */
const SEARCH_AFTER_FALL_MS = 5_000;
const MIN_ROUND_GAP_MS = 100;
const PROMPTED_PROBE_GAP_MS = 500;

/** What the neighbor has done: sent a probe of its own, or refused one of ours as out of date. */
export type Prompt = "probed" | "refused";

export class NdProbe implements Path, ProbeKind {
  /** Rounds are forgotten whole: late answers to only the smaller probes of one would pass for a lower MTU. */
  readonly rememberedRounds = 8;
  readonly prober: Prober;
  readonly underlay: number;
  readonly peer: Endpoint;
  readonly #context: Context;
  readonly #owner: ProbeOwner;
  mtu: number;
  /** What the table said before a restart stands until probes differ. */
  proven: boolean;
  /** When the path last came up. */
  upAt: Millis = 0;
  /** When the neighbor last probed us from its end. */
  heardAt: Millis | undefined;
  /** Our end, as the neighbor last saw it. */
  observed: Endpoint | undefined;
  /** Rounds since an answer at the full MTU, and the largest answer in them. */
  #shortRounds = 0;
  #bestShort = 0;
  /** The size that an ICMP error last suggested. */
  #hint = 0;
  /** The usual size of the neighbor's own probes, and whether its last one was smaller. */
  #heard = { bytes: 0, wasSmaller: false };
  #searchAt: Millis = 0;
  readonly #promptedAt = new Map<Prompt, Millis>();

  constructor(context: Context, owner: ProbeOwner, { underlay, peer, mtu, proven }: Path) {
    this.prober = new Prober(context, this);
    this.#context = context;
    this.#owner = owner;
    this.underlay = underlay;
    this.peer = peer;
    this.mtu = mtu;
    this.proven = proven;
  }

  get state(): PathState {
    return this.prober.state;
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
    return Math.max(minPathMtu, this.#fit(Math.min(useful, first)));
  }

  get reportedMtu(): number | undefined {
    return this.#hint || undefined;
  }

  /**
   * Probes out of turn. With a prompt, it does so only once for a burst: it may send several probes, so two ends
   * that answered each of those with more would flood each other just when one is too busy to keep up.
   */
  probeNow(prompt?: Prompt): void {
    const { now, minPathMtu } = this.#context;
    if (prompt && now - (this.#promptedAt.get(prompt) ?? -Infinity) < PROMPTED_PROBE_GAP_MS) return;
    if (prompt) this.#promptedAt.set(prompt, now);
    this.prober.sendNow(this.prober.isRunning && this.state !== "up" ? this.#sizes() : [minPathMtu]);
  }

  /** An ICMP error came back from the underlay (§3.14). `mtu` is 0 unless it was Packet Too Big. */
  suspect(mtu: number): void {
    if (!this.prober.isRunning || this.state === "down") return;
    if (mtu > this.#context.minPathMtu && mtu !== this.#hint) {
      this.#hint = mtu;
      this.#searchAt = 0;
    } else if (mtu >= this.mtu) {
      // It is about a search for a larger size, not about data.
      return;
    }
    this.prober.reschedule(MIN_ROUND_GAP_MS);
  }

  /**
   * The neighbor has probed us. If two of its probes in a row are smaller than before, its large ones are being
   * lost, and ours may be too. So a path that is seldom probed, as a Server's to its Client is, is probed now.
   */
  hearProbe(bytes: number): void {
    const { now, settings } = this.#context;
    this.heardAt = now;
    const isSmaller = bytes < this.#heard.bytes;
    const hasFallen = isSmaller && this.#heard.wasSmaller;
    this.#heard =
      isSmaller && !hasFallen ? { ...this.#heard, wasSmaller: true } : { bytes, wasSmaller: false };
    if (hasFallen && this.prober.isRunning && this.state === "up" && this.#shortRounds === 0)
      this.prober.reschedule(Math.min(settings.probeIntervalMs, this.interval() ?? 0));
  }

  /** Looks for a larger MTU now. */
  search(): void {
    if (!this.prober.isRunning || this.state !== "up") return;
    this.#searchAt = 0;
    this.prober.reschedule(MIN_ROUND_GAP_MS);
  }

  interval(): number | undefined {
    return this.#owner.interval(this);
  }

  patience(): number {
    return this.#owner.patience(this);
  }

  beginRound(): number[] {
    if (this.#shortRounds >= MAX_RETRY && this.#bestShort > 0) {
      this.mtu = this.#bestShort;
      this.#shortRounds = this.#bestShort = 0;
      this.#searchAt = this.#context.now + SEARCH_AFTER_FALL_MS;
    }
    this.mtu = Math.min(this.mtu, this.ceiling);
    const sizes = this.#sizes();
    this.#shortRounds++;
    return sizes;
  }

  send(size: number): string {
    const { environment, minPathMtu } = this.#context;
    const nonce = environment.randomBytes(NONCE_BYTES);
    this.#owner.send(this, nonce, size > minPathMtu ? size : undefined);
    return nonce.toString("hex");
  }

  onAnswer(size: number, was: PathState): boolean {
    if (size < this.mtu && was !== "down") {
      // After an answer at the full size, this one says nothing of what will cross if that stops.
      if (this.#shortRounds > 0) this.#bestShort = Math.max(this.#bestShort, size);
      return false;
    }
    this.#shortRounds = this.#bestShort = 0;
    if (was === "down") this.#searchAt = 0;
    this.mtu = size;
    return !this.#searchIsDue();
  }

  onChange(was: PathState): void {
    const { state } = this;
    if (state !== "probing") this.proven = state === "up";
    if (state === "up" && was !== "up") this.upAt = this.#context.now;
    this.#owner.changed(this, was);
  }

  onIdle(): void {
    const was = this.state;
    this.prober.reset();
    this.proven = false;
    this.#shortRounds = this.#bestShort = 0;
    this.#owner.changed(this, was);
  }

  /** Largest first. */
  #sizes(): number[] {
    const ceiling = this.ceiling;
    const floor = this.#context.minPathMtu;
    if (this.state !== "up") {
      const likely = [this.mtu, this.#fit(IPV6_MIN_MTU)].map((size) => Math.min(size, ceiling));
      return [...new Set([ceiling, ...likely, floor])].filter((size) => size >= floor).sort((a, b) => b - a);
    }
    const searching = this.#searchIsDue();
    if (!searching && this.#shortRounds === 0) return [this.mtu];
    // Silence says nothing of sizes, and may come of a neighbor that has too many probes to answer already.
    if (!searching && this.prober.silentRounds > 0) return [...new Set([this.mtu, floor])];

    if (searching) this.#searchAt = this.#context.now + SEARCH_INTERVAL_MS;
    const [least, most] = [this.#shortRounds === 0 ? this.mtu : floor, searching ? ceiling : this.mtu];
    const guesses = [this.#hint, ...COMMON_MTUS].map((size) => this.#fit(size));
    const sizes = new Set([ceiling, this.mtu, ...guesses, floor]);
    return [...sizes].filter((size) => size >= least && size <= most).sort((a, b) => b - a);
  }

  /** The largest size, of at most this one, that a probe can have. */
  #fit(size: number): number {
    return this.#context.encapsulation.probeSize?.(this.peer, size) ?? size;
  }

  #searchIsDue(): boolean {
    return this.#searchAt <= this.#context.now && this.mtu < this.ceiling;
  }
}
