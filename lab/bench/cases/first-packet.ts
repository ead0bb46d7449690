/**
 * This case sends an echo each millisecond to a new pod. So the count of those that a Server relays is the time,
 * in milliseconds, until the path turns direct.
 */

import { type RunningPod, Workspace } from "../../fixtures/pods.ts";
import type { Lab } from "../../lab.ts";
import { Metrics } from "../../probes/metrics.ts";
import { ping } from "../../probes/traffic.ts";
import { type BenchCase, type Figure, MIN_TRIALS } from "../case.ts";
import { quantile } from "../statistics.ts";

const ECHOES = { count: 200, intervalMs: 1 };
const ALLOWED = { roundTrips: 5, moreMs: 5 };

interface Trial {
  readonly lost: number;
  readonly firstMs: number;
  readonly relayedMs: number;
  readonly allowedMs: number;
}

export const benchCase: BenchCase = {
  summary: "the first packets to a new pod: their loss, their delay, and the time until they go directly",
  needs: {},
  async run(lab): Promise<Figure[]> {
    const [near, far] = lab.cluster().nodes.slice(-2);
    const workspace = await Workspace.createUnique(lab.cluster(), "bench");
    try {
      const [sender] = await workspace.startPods([{ name: "sender", node: near }]);
      const receivers = await workspace.startPods(
        Array.from({ length: MIN_TRIALS }, (_, index) => ({ name: `new-${index}`, node: far })),
      );
      const trials: Trial[] = [];
      for (const receiver of receivers) trials.push(await greet(lab, sender, receiver));
      const all = (key: keyof Trial): number[] => trials.map((trial) => trial[key]);
      const baseline = { name: "5 round trips and 5 ms", samples: all("allowedMs") };
      return [
        {
          name: "Packets lost to a new pod",
          unit: `of ${ECHOES.count}`,
          samples: all("lost"),
          target: "≤ 0",
        },
        { name: "First round trip to a new pod", unit: "ms", samples: all("firstMs") },
        { name: "Time until direct", unit: "ms", samples: all("relayedMs"), baseline, target: "≤ 1" },
      ];
    } finally {
      await workspace.remove();
    }
  },
};

async function greet(lab: Lab, sender: RunningPod, receiver: RunningPod): Promise<Trial> {
  const [node, from] = [[lab.host(sender.node)], await sender.network()];
  const before = await Metrics.scrape(node);
  const times = await ping(from, receiver.address(6), { ...ECHOES, flags: ["-w", "2"] });
  const relayed = (await Metrics.scrape(node))
    .since(before)
    .sum("aerolink_packets_total", { action: "relayed" });
  return {
    lost: ECHOES.count - times.length,
    firstMs: times[0] ?? Number.NaN,
    relayedMs: relayed * ECHOES.intervalMs,
    allowedMs: ALLOWED.roundTrips * quantile(times, 0.5) + ALLOWED.moreMs,
  };
}
