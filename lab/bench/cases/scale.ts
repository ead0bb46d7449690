/** The real Servers, Relay, operator and API server under a crowd of virtual nodes, at two sizes. */
import { PODS_PER_NODE } from "../../scale/crowd.ts";
import { LoadGenerator } from "../../scale/generator.ts";
import { ScaleStep } from "../../scale/scale-step.ts";
import { pauseControllers, Site } from "../../scale/site.ts";
import { buildNative } from "../../support/build.ts";
import { step } from "../../support/progress.ts";
import type { BenchCase, Figure } from "../case.ts";

const NODES = { small: 100, large: Number(process.env.AEROLINK_SCALE_NODES ?? 1_000) };
const MAX_NODES = 5_000;
const MAX_PODS = 250;
const TALKERS = 10;
/** The readings that have a limit of their own. The others are held against the smaller size. */
const LIMITS: readonly (readonly [RegExp, string])[] = [
  [/Server CPU/, "≤ 33"],
  [/until no node sends by it/, "≤ 3"],
  [/^Agent control/, "≤ 1000"],
  [/^Nodes that doubted/, "≤ 0"],
];

export const benchCase: BenchCase = {
  summary: `${NODES.small} nodes and then ${NODES.large}, with ${PODS_PER_NODE} pods each`,
  needs: { nodes: 3, hosts: 1 },
  spendsLab: true,
  async run(lab): Promise<Figure[]> {
    if (!Number.isInteger(NODES.large) || NODES.large <= NODES.small || NODES.large > MAX_NODES)
      throw new RangeError(
        `AEROLINK_SCALE_NODES must be a whole number from ${NODES.small + 1} to ${MAX_NODES}`,
      );
    if (!Number.isInteger(PODS_PER_NODE) || PODS_PER_NODE < 1 || PODS_PER_NODE > MAX_PODS)
      throw new RangeError(`AEROLINK_SCALE_PODS must be a whole number from 1 to ${MAX_PODS}`);
    await buildNative();
    const site = await step("Arranging the Servers and the Relay", () => Site.arrange(lab));
    await site.startTalkers(TALKERS);
    pauseControllers(site.first);
    await using generator = await LoadGenerator.start(lab, site.workspace.name);
    const first = new ScaleStep(site, generator);
    const small = await first.run(NODES.small);
    await first.bringServerBack();
    const large = await new ScaleStep(site, generator).run(NODES.large);
    return Array.from(large, ([title, value]) => {
      const comma = title.lastIndexOf(", ");
      const [, limit] = LIMITS.find(([pattern]) => pattern.test(title)) ?? [];
      const baseline = { name: `${NODES.small} nodes`, samples: [small.get(title) ?? Number.NaN] };
      return {
        name: `${title.slice(0, comma)}, at ${NODES.large} nodes`,
        unit: title.slice(comma + 2),
        samples: [value],
        ...(limit ? { target: limit } : { baseline, target: targetOf(title) }),
      };
    });
  },
};

function targetOf(title: string): string | undefined {
  if (/^Agent (memory|map)/.test(title)) return "≤ 1.1";
  return /^(?!Agent).* (memory|CPU)/.test(title) ? `≤ ${NODES.large / NODES.small}` : undefined;
}
