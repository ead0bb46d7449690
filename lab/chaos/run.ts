/**
 * A chaos run keeps flows open and pods churning, injects faults in a seeded order, and checks the invariants
 * after each.
 */

import { interruption } from "../../process/interrupt.ts";
import type { Image } from "../images/buildah.ts";
import { deploy, loadProductImage, spreadImage } from "../install.ts";
import type { Lab } from "../lab.ts";
import { labDown, labUp } from "../lifecycle.ts";
import { ensurePrerequisites } from "../prerequisites.ts";
import { buildNative } from "../support/build.ts";
import { withScratch } from "../support/cache.ts";
import { step } from "../support/progress.ts";
import { CONTROL_PLANE_FAULTS } from "./faults/control-plane.ts";
import { DISK_FAULTS } from "./faults/disk.ts";
import type { Fault, FaultContext } from "./faults/fault.ts";
import { FLOOD_FAULTS } from "./faults/floods.ts";
import { NODE_FAULTS } from "./faults/nodes.ts";
import { PROCESS_FAULTS } from "./faults/processes.ts";
import { acrossReleases, CHART, UPGRADE_AND_ROLLBACK } from "./faults/releases.ts";
import { BAD_UNDERLAY } from "./faults/underlay.ts";
import { describeQuietLab, judgeFlows, judgeHolders, judgeState } from "./invariants.ts";
import { Random } from "./random.ts";
import { describeResult, type Result } from "./report.ts";
import { startChurn } from "./testbed/churn.ts";
import { Components } from "./testbed/components.ts";
import { buildRelease, type Release } from "./testbed/earlier-release.ts";
import { CHAOS_LAB, NODES, PLACEMENT_VALUES, STATE_DIR } from "./testbed/placement.ts";
import { Testbed } from "./testbed/testbed.ts";
import { footprint, uninstall } from "./uninstall.ts";

export const FAULTS: readonly Fault[] = [
  ...PROCESS_FAULTS,
  ...CONTROL_PLANE_FAULTS,
  ...NODE_FAULTS,
  BAD_UNDERLAY,
  ...DISK_FAULTS,
  ...FLOOD_FAULTS,
  UPGRADE_AND_ROLLBACK,
];

export interface ChaosOptions {
  readonly seed: number;
  readonly faults: readonly Fault[];
  readonly rounds: number;
  readonly outageMs: number;
  /** A commit to install first, upgrade from, and roll back to. */
  readonly from?: string;
  /** The lab stays, with Aerolink on it. */
  readonly keep?: boolean;
}

export async function runChaos(options: ChaosOptions): Promise<Result[]> {
  await ensurePrerequisites("trials");
  const lab = await labUp(CHAOS_LAB, { install: false });
  try {
    // The maps are read, and the bad wire is made, through the addon.
    await buildNative();
    const before = await footprint(lab);
    const image = await loadProductImage(lab);
    await using testbed = await install(lab, image, options.from);
    const results = await runFaults(testbed, image, options);
    if (options.keep) return results;
    return [
      ...results,
      await timed("uninstall", async () => ({ flows: {}, ...(await uninstall(testbed, before)) })),
    ];
  } finally {
    if (!options.keep) await labDown();
  }
}

function install(lab: Lab, image: Image, from: string | undefined): Promise<Testbed> {
  return withScratch(async (folder) => {
    const current: Release = { chart: CHART, image };
    const first = from === undefined ? current : await buildRelease(from, folder);
    await spreadImage(lab, first.image, "the earlier release's image");
    return step("Installing Aerolink, and starting pods", async () => {
      await lab.host(NODES.c).run(["mount", "--no-mtab", "-t", "tmpfs", "-o", "size=2m", "tmpfs", STATE_DIR]);
      for (const [index, cluster] of lab.clusters.entries()) {
        const release = index === 0 ? first : current;
        // With the underlay's own MTU, which 0.1.0 gives unasked, a pod can flood the slow path with fragments.
        const mtu = release === current ? [`defaultLink.spec.mtu=${lab.topology.options.underlayMtu}`] : [];
        await new Components(cluster).place();
        await deploy(
          cluster,
          release.chart,
          release.image,
          [...PLACEMENT_VALUES, ...mtu].map((value) => `--set=${value}`),
        );
      }
      return Testbed.create(lab, first.image);
    });
  });
}

async function runFaults(
  testbed: Testbed,
  image: Image,
  { seed, faults, rounds, outageMs, from }: ChaosOptions,
): Promise<Result[]> {
  const results: Result[] = [];
  // Each fault draws from a source of its own, so that it acts alike when it is run alone.
  const contextFor = ({ name }: Fault, round = 0): FaultContext => ({
    testbed,
    outageMs,
    random: new Random(`${seed} ${name} ${round}`),
  });
  const open = (title: string, flows: () => Promise<void>): Promise<unknown> =>
    step(title, async () => {
      await testbed.awaitReady();
      await flows();
      await testbed.settle();
      return testbed.flows.report();
    });

  await open("Starting the flows", () => testbed.openLocalFlows());
  for (const fault of from === undefined ? [] : acrossReleases(testbed.image, image))
    results.push(await runFault(fault, contextFor(fault)));
  await open("Peering the clusters", () => testbed.openFlowAbroad());

  const fresh = await describeQuietLab(testbed.lab);
  const order = new Random(seed);
  for (let round = 0; round < rounds; round++) {
    for (const fault of order.shuffle(faults))
      results.push(await runFault(fault, contextFor(fault, round), fresh));
  }
  return results;
}

/** With no `fresh` state to go by, as across releases, only the flows are judged. */
function runFault(fault: Fault, context: FaultContext, fresh?: readonly string[]): Promise<Result> {
  const { testbed, random } = context;
  return timed(fault.name, async () => {
    const violations: string[] = [];
    const stopChurn = startChurn(testbed.shortLived, new Random(random.below(2 ** 31)));
    const notes = await fault.inject(context).catch((error: Error) => {
      interruption()?.throwIfAborted();
      violations.push(error.message);
      return [];
    });
    try {
      await testbed.settle();
      if (fresh) violations.push(...(await judgeHolders(testbed.lab)));
    } catch (cause) {
      interruption()?.throwIfAborted();
      throw new Error(
        [`The lab did not recover from ${fault.name}.`, ...violations, (cause as Error).message].join("\n"),
        { cause },
      );
    } finally {
      await stopChurn();
    }
    if (fresh) violations.push(...(await judgeState(testbed.lab, fresh)));
    const flows = await testbed.flows.report();
    violations.push(...judgeFlows(flows, fault.mayLose ?? []));
    return { notes, violations, flows: Object.fromEntries(flows) };
  });
}

function timed(fault: string, action: () => Promise<Omit<Result, "fault" | "seconds">>): Promise<Result> {
  return step(fault, async ({ note }) => {
    const began = performance.now();
    const outcome = await action();
    const result = { fault, seconds: Math.round((performance.now() - began) / 1000), ...outcome };
    for (const line of describeResult(result)) note(line);
    return result;
  });
}
