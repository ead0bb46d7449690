/** How long a node's traffic stops when one of its underlays fails, or its address changes. */
import { setTimeout as sleep } from "node:timers/promises";
import type { AeroLink } from "../../../api/kinds.ts";
import { DEFAULT_LINK } from "../../../api/names.ts";
import { Workspace } from "../../fixtures/pods.ts";
import { UnderlayRig, type Undo } from "../../fixtures/underlays.ts";
import type { Lab } from "../../lab.ts";
import { longestGap } from "../../probes/gap.ts";
import { step } from "../../support/progress.ts";
import { type BenchCase, type Figure, MIN_TRIALS } from "../case.ts";

const SPARE = { name: "spare", interface: "eth0", preferences: { default: "low" } } as const;
const MAIN = { name: "main", interface: "eth1", preferences: { default: "high" } } as const;
const TO_BE_PROVEN_MS = 1_200;

export const benchCase: BenchCase = {
  summary: "the gap when an underlay loses its carrier or goes silent, or a node's address changes",
  needs: { underlays: 2 },

  async run(lab: Lab, rounds: number): Promise<Figure[]> {
    await using rig = new UnderlayRig(lab);
    await rig.editLink({ underlays: [SPARE, MAIN] });
    const [node = "", other = ""] = await plainNodesFirst(rig);
    const workspace = await Workspace.createUnique(rig.cluster, "bench");
    try {
      const [sender, receiver] = await workspace.startPods([
        { name: "sender", node },
        { name: "receiver", node: other },
      ]);
      const route = {
        from: await sender.network(),
        to: await receiver.network(),
        address: receiver.address(4),
      };
      let hasSpare = true;
      const onMain = (): Promise<void> => rig.waitUntilCarried(node, MAIN.interface, route);
      // A link that flaps is held back for up to a minute, unless the other has flapped as much.
      const flapSpare = async (): Promise<void> => {
        const plug = await rig.unplug(node, SPARE.interface);
        await onMain();
        await plug();
        await sleep(TO_BE_PROVEN_MS);
      };
      const measure = (name: string, target: string, event: () => Promise<Undo>): Promise<Figure> =>
        step(name, async () => {
          const samples: number[] = [];
          while (samples.length < Math.max(rounds, MIN_TRIALS)) {
            if (hasSpare) await flapSpare();
            await onMain();
            let undo: Undo | undefined;
            samples.push(
              await longestGap(route, async () => {
                undo = await event();
              }),
            );
            await undo?.();
          }
          return { name, unit: "ms", samples, target };
        });
      const figures = [
        await measure("Gap when a link loses carrier", "≤ 100", () => rig.unplug(node, MAIN.interface)),
        await measure("Gap when a link goes silent", "≤ 1000", () => rig.silence(node, MAIN.interface)),
      ];
      await rig.patchLink({ underlays: [MAIN] });
      hasSpare = false;
      return [
        ...figures,
        await measure("Gap when a node's only address changes", "≤ 100", () => rig.renumber(node, 1)),
      ];
    } finally {
      await workspace.remove();
    }
  },
};

/** Those that run no Server come first. */
async function plainNodesFirst({ cluster }: UnderlayRig): Promise<string[]> {
  const { status } = await cluster.get<AeroLink>("aerolink", DEFAULT_LINK);
  const rank = (node: string): number => Number(status?.servers?.some((server) => server.node === node));
  return cluster.nodes.toSorted((a, b) => rank(a) - rank(b));
}
