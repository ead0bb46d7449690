/**
 * Learns whether each path works and how large a packet it takes, from NS probes alone:
 * draft-templin-aerolink-55 §3.13 and §3.18. A probe is as large as the data, so a path that passes
 * only small packets is found out. ICMP errors only make the next probe come sooner.
 */
import { type Address, type Endpoint, endpointKey } from "../wire/address.ts";
import { type Advertisement, buildNd } from "../wire/nd.ts";
import { MAX_RETRY, MIN_PATH_MTU, NONCE_BYTES } from "./constants.ts";
import type { Context } from "./context.ts";
import type { PathState } from "./effects.ts";
import type { Millis, Timer } from "./timers.ts";
import type { Tunnel } from "./tunnel.ts";

export interface ProbePolicy {
  /** Our link-local address. */
  source(): Address;
  /** The time between probes of this path while it answers, or nothing to stop probing it. */
  interval(peer: Endpoint): number | undefined;
  onStateChange(): void;
}

/** Ours: the MTUs of Ethernet, clouds, PPPoE and the usual tunnels. Largest first, as they are sent. */
const COMMON_MTUS = [8896, 1500, 1492, 1480, 1460, 1450, 1420, 1400, 1360];
const SEARCH_INTERVAL_MS = 60_000;
/** Loss can pass for a smaller MTU, so a fall is looked at again soon. */
const SEARCH_AFTER_FALL_MS = 5_000;
const MIN_ROUND_GAP_MS = 100;
/** Rounds are forgotten whole: late answers to only the smaller probes of one would pass for a lower MTU. */
const REMEMBERED_ROUNDS = 8;

interface Probed {
  readonly peer: Endpoint;
  readonly target: Address;
  /** For each recent round, the size of each unanswered probe, by nonce. */
  outstanding: readonly Map<string, number>[];
  state: PathState;
  mtu: number;
  /** Rounds since any answer. */
  silentRounds: number;
  /** Rounds since an answer at the full MTU, and the largest answer in them. */
  shortRounds: number;
  bestShort: number;
  /** The size that an ICMP error last suggested. */
  hint: number;
  searchAt: Millis;
  sentAt: Millis;
  timer?: Timer;
}

export class PathMonitor {
  readonly #context: Context;
  readonly #tunnel: Tunnel;
  readonly #policy: ProbePolicy;
  readonly #paths = new Map<string, Probed>();

  constructor(context: Context, tunnel: Tunnel, policy: ProbePolicy) {
    this.#context = context;
    this.#tunnel = tunnel;
    this.#policy = policy;
  }

  state(peer: Endpoint): PathState | undefined {
    return this.#paths.get(endpointKey(peer))?.state;
  }

  /** Probes from now until the policy says to stop. What the table says stands until probes differ. */
  watch(peer: Endpoint, target: Address): void {
    if (this.#paths.has(endpointKey(peer))) return;
    const path: Probed = {
      peer,
      target,
      outstanding: [],
      state: "probing",
      mtu: this.#context.table.path(peer)?.mtu ?? MIN_PATH_MTU,
      silentRounds: 0,
      shortRounds: 0,
      bestShort: 0,
      hint: 0,
      searchAt: 0,
      sentAt: 0,
    };
    this.#paths.set(endpointKey(peer), path);
    this.#round(path);
  }

  /** Returns false if it answers none of our probes. */
  answer(from: Endpoint, { solicited, options }: Advertisement): boolean {
    const path = this.#paths.get(endpointKey(from));
    const nonce = options.nonce?.toString("hex") ?? "";
    const round = path?.outstanding.find((probes) => probes.has(nonce));
    const size = round?.get(nonce);
    if (!solicited || !path || size === undefined) return false;
    round?.delete(nonce);
    path.silentRounds = 0;

    if (size < path.mtu && path.state !== "down") {
      path.bestShort = Math.max(path.bestShort, size);
      this.#set(path, "up", path.mtu);
      return true;
    }
    path.shortRounds = 0;
    path.bestShort = 0;
    if (path.state === "down") path.searchAt = 0;
    this.#set(path, "up", size);
    if (!this.#searchIsDue(path)) this.#schedule(path, this.#policy.interval(from) ?? 0);
    return true;
  }

  /** An ICMP error came back from the underlay (§3.14). `mtu` is 0 unless it was Packet Too Big. */
  suspect(peer: Endpoint, mtu: number): void {
    const path = this.#paths.get(endpointKey(peer));
    if (!path || path.state === "down") return;
    if (mtu > MIN_PATH_MTU && mtu !== path.hint) {
      path.hint = mtu;
      path.searchAt = 0;
    } else if (mtu >= path.mtu) {
      // It is about a search for a larger size, not about data.
      return;
    }
    this.#schedule(path, MIN_ROUND_GAP_MS);
  }

  #round(path: Probed): void {
    const context = this.#context;
    const interval = this.#policy.interval(path.peer);
    if (interval === undefined) {
      this.#paths.delete(endpointKey(path.peer));
      context.table.updatePath(path.peer, { proven: false });
      return;
    }
    this.#judge(path);
    const probes = new Map(this.#sizes(path).map((size) => [this.#probe(path, size), size]));
    path.outstanding = [probes, ...path.outstanding].slice(0, REMEMBERED_ROUNDS);
    path.silentRounds++;
    path.shortRounds++;
    path.sentAt = context.now;
    this.#schedule(path, path.state === "down" ? interval : context.settings.probeIntervalMs);
  }

  /** Counts rounds and not time, so a pause of our own process condemns no path. */
  #judge(path: Probed): void {
    let { mtu } = path;
    if (path.shortRounds >= MAX_RETRY && path.bestShort > 0) {
      mtu = path.bestShort;
      path.shortRounds = 0;
      path.bestShort = 0;
      path.searchAt = this.#context.now + SEARCH_AFTER_FALL_MS;
    }
    this.#set(path, path.silentRounds >= MAX_RETRY ? "down" : path.state, Math.min(mtu, this.#ceiling(path)));
  }

  #sizes(path: Probed): number[] {
    const ceiling = this.#ceiling(path);
    if (path.state !== "up") return [...new Set([ceiling, path.mtu, MIN_PATH_MTU])];
    const searching = this.#searchIsDue(path);
    if (!searching && path.shortRounds === 0) return [path.mtu];

    if (searching) path.searchAt = this.#context.now + SEARCH_INTERVAL_MS;
    const [least, most] = [path.shortRounds === 0 ? path.mtu : MIN_PATH_MTU, searching ? ceiling : path.mtu];
    const sizes = new Set([ceiling, path.mtu, path.hint, ...COMMON_MTUS, MIN_PATH_MTU]);
    return [...sizes].filter((size) => size >= least && size <= most).sort((a, b) => b - a);
  }

  #searchIsDue(path: Probed): boolean {
    return path.searchAt <= this.#context.now && path.mtu < this.#ceiling(path);
  }

  #ceiling({ peer }: Probed): number {
    const { environment, settings } = this.#context;
    const useful = settings.mtu + this.#tunnel.overhead(peer);
    return Math.max(MIN_PATH_MTU, Math.min(useful, environment.underlayMtu(peer.address)));
  }

  /** Returns its nonce. */
  #probe({ peer, target }: Probed, size: number): string {
    const nonce = this.#context.environment.randomBytes(NONCE_BYTES);
    const source = this.#policy.source();
    const packet = buildNd({ kind: "solicitation", source, destination: target, target, options: { nonce } });
    if (size > MIN_PATH_MTU) this.#tunnel.sendProbe(peer, packet, size);
    else this.#tunnel.send(peer, packet);
    return nonce.toString("hex");
  }

  #schedule(path: Probed, afterLastRoundMs: number): void {
    path.timer?.cancel();
    path.timer = this.#context.timers.at(path.sentAt + afterLastRoundMs, () => this.#round(path));
  }

  #set(path: Probed, state: PathState, mtu: number): void {
    const { peer, state: oldState, mtu: oldMtu } = path;
    Object.assign(path, { state, mtu });
    // Written even if nothing changed: the table may have dropped the path and made it anew.
    this.#context.table.updatePath(peer, state === "probing" ? { mtu } : { mtu, proven: state === "up" });
    if (state !== oldState || mtu !== oldMtu) this.#context.emit({ kind: "path", peer, state, mtu });
    if (state !== oldState) this.#policy.onStateChange();
  }
}
