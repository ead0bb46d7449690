/** How long a claim's traffic stops when it goes to a new pod while the old one runs. */

import { settleAll } from "../../../process/attempts.ts";
import { type Place, RovingClaim } from "../../fixtures/claims.ts";
import { peerClusters } from "../../fixtures/peers.ts";
import { Workspace } from "../../fixtures/pods.ts";
import type { Lab } from "../../lab.ts";
import { step } from "../../support/progress.ts";
import { type BenchCase, type Figure, MIN_TRIALS } from "../case.ts";

export const benchCase: BenchCase = {
  summary: "the gap when a claim moves between nodes, and between clusters",
  needs: { clusters: 2, nodes: [3, 1] },

  async run(lab: Lab, rounds: number): Promise<Figure[]> {
    const clusters = [lab.cluster("c1"), lab.cluster("c2")] as const;
    const [home, abroad] = await Workspace.createAcross(clusters, "bench");
    let unpeer: (() => Promise<void>) | undefined;
    try {
      unpeer = await step("Peering c1 and c2", () => peerClusters(...clusters));
      const [sender] = await home.startPods([{ name: "sender", node: "c1-n1" }]);
      const from = await sender.network();
      const base = { workspace: home, node: "c1-n2" };
      await using claim = new RovingClaim("vm");
      await claim.create(home, [abroad]);
      await claim.settle(base);
      const measure = (name: string, target: string, other: Place): Promise<Figure> =>
        step(name, async () => {
          const samples: number[] = [];
          while (samples.length < Math.max(rounds, MIN_TRIALS)) {
            for (const place of [other, base])
              samples.push((await claim.move(place, from, claim.holder.address(6))).longestGapMs);
          }
          return { name, unit: "ms", samples, target };
        });
      return [
        await measure("Gap when a claim moves between nodes", "≤ 50", { workspace: home, node: "c1-n3" }),
        await measure("Gap when a claim moves between clusters", "≤ 250", {
          workspace: abroad,
          node: "c2-n1",
        }),
      ];
    } finally {
      await settleAll([home.remove(), abroad.remove()]);
      await unpeer?.();
    }
  },
};
