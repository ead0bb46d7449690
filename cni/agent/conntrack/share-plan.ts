/**
 * This plan divides the node's conntrack table among the pods that begin its flows. A pod may hold as many entries
 * as all pods together leave free, like a port in a switch with a shared buffer. So one flood gets half of the
 * table, and each of n floods gets one part in n + 1. Entries that no pod began are left out, so that an outsider
 * cannot shrink a share.
 */
import type { TrackedFlow } from "../../../link/datapath/netlink/netfilter/conntrack-entry.ts";

/** The entries of the flows that one pod began. */
export class Tally {
  total = 0;
  closed = 0;
  /** By kind, the seconds that each of the other entries has left. */
  readonly #open = new Map<number, number[]>();

  add({ kind, seconds, closed }: Pick<TrackedFlow, "kind" | "seconds" | "closed">): void {
    this.total++;
    const times = this.#open.get(kind);
    if (closed) this.closed++;
    else if (times) times.push(seconds);
    else this.#open.set(kind, [seconds]);
  }

  /** Picks up to `count` open entries, of the kind that has most. Those used last go first, so idle ones stay. */
  latest(count: number): Eviction | undefined {
    const [[kind, times] = []] = [...this.#open].sort(([, a], [, b]) => b.length - a.length);
    const minSeconds = times?.toSorted((a, b) => b - a)[Math.min(count, times.length) - 1];
    return kind === undefined || minSeconds === undefined ? undefined : { kind, minSeconds, count };
  }
}

export interface Eviction {
  readonly kind: number;
  readonly minSeconds: number;
  readonly count: number;
}

/** What is done about a pod that has used up its share. */
export interface Sanction {
  /** Whether it has entries of closed connections, which are then deleted. */
  readonly hasClosed: boolean;
  /** Its new flows are refused: for as long as its open ones fill its share, or only until the closed ones are gone. */
  readonly refusal?: "lasting" | "brief";
  /** Open flows that it began before the refusal could take effect, and that leave others no room. */
  readonly eviction?: Eviction;
}

/** Nobody can have used up a share while the table is emptier than this. */
export const COUNTING_THRESHOLD: number = 1 / 2;
/** Pods that hold this much of the table are outrunning the deletion of their closed connections. */
const OUTRUN_THRESHOLD = 3 / 4;
const EVICTION_THRESHOLD = 7 / 8;

/** The number of entries that would be free if no pod held more than that number. */
export function shareOf(limit: number, totals: readonly number[]): number {
  let room = limit - sum(totals);
  let parts = 1;
  for (const total of totals.toSorted((a, b) => b - a)) {
    if (total < room / parts) break;
    room += total;
    parts++;
  }
  return Math.max(1, Math.floor(room / parts));
}

/** For each pod that has used up its share. */
export function planSanctions<Pod>(limit: number, tallies: ReadonlyMap<Pod, Tally>): Map<Pod, Sanction> {
  const totals = Array.from(tallies.values(), ({ total }) => total);
  const opens = Array.from(tallies.values(), ({ total, closed }) => total - closed);
  const [share, openShare] = [shareOf(limit, totals), shareOf(limit, opens)];
  const isOutrun = sum(totals) >= limit * OUTRUN_THRESHOLD;
  const mustEvict = sum(opens) >= limit * EVICTION_THRESHOLD;
  const sanctions = new Map<Pod, Sanction>();
  for (const [pod, tally] of tallies) {
    if (tally.total < share) continue;
    const open = tally.total - tally.closed;
    sanctions.set(pod, {
      hasClosed: tally.closed > 0,
      refusal: open >= share ? "lasting" : isOutrun ? "brief" : undefined,
      eviction: mustEvict ? tally.latest(open - openShare) : undefined,
    });
  }
  return sanctions;
}

function sum(numbers: readonly number[]): number {
  return numbers.reduce((a, b) => a + b, 0);
}
