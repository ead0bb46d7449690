import { unmet, type Verdict } from "../../../kube/resources/conditions.ts";
import {
  type ConntrackUsage,
  deleteFlows,
  listFlows,
} from "../../../link/datapath/netlink/netfilter/conntrack.ts";
import type { TrackedFlow } from "../../../link/datapath/netlink/netfilter/conntrack-entry.ts";
import { formatPrefix, type Prefix } from "../../../link/wire/ip/address.ts";
import { registerGauge } from "../../../process/gauge.ts";
import type { AgentContext } from "../context.ts";
import { type Initiator, Initiators } from "./initiators.ts";
import { REFUSAL_SECONDS, refuseNewFlows } from "./refusals.ts";
import { COUNTING_THRESHOLD, planSanctions, type Sanction, Tally } from "./share-plan.ts";

export interface SharesOptions extends AgentContext {
  readonly usage: () => ConntrackUsage;
  /** Where pods' addresses lie: the ranges of the node's links and of their peers. */
  readonly ranges: () => readonly Prefix[];
}

export const CONNTRACK_CONDITION = "ConntrackAvailable";
/** How often to call `enforce`. */
export const SHARES_INTERVAL_MS = 250;

/** Counting takes at most a tenth of the agent's time, unless the table has grown by `RECOUNT_GROWTH` of its size. */
const REST = { factor: 9, minMs: 2_000, maxMs: (REFUSAL_SECONDS * 1000) / 2 } as const;
const RECOUNT_GROWTH = 1 / 16;
const NEARLY_FULL = 0.9;
const MAX_REFUSED = 1024;
const MAX_NAMED = 5;
const ADVICE =
  "If that is real use, raise nf_conntrack_max, which kube-proxy sets from conntrack.maxPerCore.";

export class ConntrackShares {
  readonly #options: SharesOptions;
  #usage: ConntrackUsage = { entries: 0, limit: Number.POSITIVE_INFINITY };
  /** Unset until the first pass, since an earlier agent may have left refusals. */
  #refused: readonly Initiator[] | undefined;
  #nextCount = { at: 0, entries: 0 };

  constructor(options: SharesOptions) {
    this.#options = options;
    const gauge = (name: string, help: string, read: () => number): void =>
      registerGauge(options.registry, `aerolink_agent_conntrack_${name}`, help, read);
    gauge("fill_ratio", "The part of the node's conntrack table that is in use.", () => this.#fill);
    gauge(
      "refused_pods",
      "Pods, of any node, whose new connections this node refuses because they have used up their share of it.",
      () => this.#refused?.length ?? 0,
    );
  }

  verdict(): Verdict {
    const table = `the node's conntrack table of ${this.#usage.limit} entries`;
    if (this.#refused?.length) {
      const names = this.#refused.map(nameOf).slice(0, MAX_NAMED).sort().join(", ");
      const others = this.#refused.length > MAX_NAMED ? " and others" : "";
      const cause = `New connections from ${names}${others} are refused: each has used up its share of ${table}.`;
      return unmet("ShareUsedUp", `${cause} ${ADVICE}`);
    }
    if (this.#fill >= NEARLY_FULL)
      return unmet("NearlyFull", `Over ${NEARLY_FULL * 100}% of ${table} is in use. ${ADVICE}`);
    return { ok: true, reason: "Available", message: "The node's conntrack table has room for every pod." };
  }

  /** Whether `enforce` would have nothing to do. It reads how full the table is. */
  isIdle(): boolean {
    if (this.#refused?.length !== 0 || this.#nextCount.entries > 0) return false;
    this.#usage = this.#options.usage();
    return this.#fill < COUNTING_THRESHOLD;
  }

  async enforce(): Promise<void> {
    const ranges = this.#options.ranges();
    // Before the node is on a link, its kernel may not have loaded conntrack.
    if (ranges.length === 0) return;
    this.#usage = this.#options.usage();
    if (this.#fill < COUNTING_THRESHOLD) {
      this.#nextCount = { at: 0, entries: 0 };
      return this.#refuse([]);
    }
    const began = performance.now();
    if (began < this.#nextCount.at && this.#usage.entries < this.#nextCount.entries) return;

    const initiators = new Initiators(ranges, this.#options.store.pods());
    const sanctions = planSanctions(this.#usage.limit, await count(ranges, initiators));
    await this.#refuse([...sanctions].flatMap(([initiator, { refusal }]) => (refusal ? [initiator] : [])));
    const deleted = await reclaim(ranges, sanctions, initiators, began);

    const now = performance.now();
    const restMs = Math.min(Math.max(REST.factor * (now - began), REST.minMs), REST.maxMs);
    const { entries, limit } = this.#usage;
    const isBrief = sanctions.values().some(({ refusal }) => refusal === "brief");
    this.#nextCount = {
      at: isBrief ? now : now + restMs,
      entries: entries - deleted + limit * RECOUNT_GROWTH,
    };
  }

  get #fill(): number {
    return this.#usage.entries / this.#usage.limit;
  }

  async #refuse(initiators: readonly Initiator[]): Promise<void> {
    if (initiators.length === 0 && this.#refused?.length === 0) return;
    const refused = initiators.slice(0, MAX_REFUSED);
    await refuseNewFlows(refused.flatMap(({ prefixes }) => prefixes));
    this.#refused = refused;
    const message = `The pod has used up its share of its node's conntrack table, so its new connections are refused until some end. ${ADVICE}`;
    for (const { pod } of refused) if (pod) this.#options.cluster.warn(pod, "TooManyConnections", message);
  }
}

/** The largest first. */
async function count(ranges: readonly Prefix[], initiators: Initiators): Promise<Map<Initiator, Tally>> {
  const tallies = new Map<Initiator, Tally>();
  for await (const flow of listFlows(ranges)) {
    const initiator = initiators.of(flow.original.source);
    if (!initiator) continue;
    const tally = tallies.get(initiator) ?? new Tally();
    tallies.set(initiator, tally);
    tally.add(flow);
  }
  return new Map([...tallies].sort(([, a], [, b]) => b.total - a.total));
}

/** Returns how many entries it deleted. */
async function reclaim(
  ranges: readonly Prefix[],
  sanctions: ReadonlyMap<Initiator, Sanction>,
  initiators: Initiators,
  countedAt: number,
): Promise<number> {
  const due = [...sanctions].filter(([, { hasClosed, eviction }]) => hasClosed || eviction);
  if (due.length === 0) return 0;
  const evictions = new Map(due.map(([initiator, { eviction }]) => [initiator, eviction && { ...eviction }]));
  let deleted = 0;
  const isChosen = ({ original, closed, kind, seconds }: TrackedFlow): boolean => {
    const initiator = initiators.of(original.source);
    if (!initiator || !evictions.has(initiator)) return false;
    const eviction = evictions.get(initiator);
    // An entry's time has been running down since it was counted.
    const elapsed = Math.ceil((performance.now() - countedAt) / 1000);
    const chosen =
      closed || (eviction?.kind === kind && seconds + elapsed >= eviction.minSeconds && eviction.count-- > 0);
    if (chosen) deleted++;
    return chosen;
  };
  await deleteFlows(ranges, isChosen);
  return deleted;
}

function nameOf({ pod, prefixes }: Initiator): string {
  return pod ? `pod ${pod.namespace}/${pod.name}` : prefixes.map(formatPrefix).join(" ");
}
