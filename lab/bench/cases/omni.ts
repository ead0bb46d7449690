/** Direct TCP on OMNI links, against the lab's AERO link between the same nodes. */
import { FAMILIES, type Family } from "../../../link/wire/address.ts";
import type { Lab } from "../../lab.ts";
import { ExtraLink } from "../../probes/extra-link.ts";
import { type RunningPod, Workspace } from "../../probes/pods.ts";
import { type Route, warmUp } from "../../probes/traffic.ts";
import { step } from "../../support/progress.ts";
import type { Pair } from "../baselines.ts";
import { type BenchCase, byKey, type Figure, interleave } from "../case.ts";
import { TCP_THROUGHPUT } from "../measure.ts";

const MODES = {
  bulk: { title: "bulk mode", spec: { omni: { bulk: true } }, target: "≥ 0.8" },
  plain: { title: "the draft's format", spec: {}, target: undefined },
  slow: { title: "the draft's format, eBPF off", spec: { fastPath: false }, target: undefined },
} as const;
type Mode = keyof typeof MODES;
const NAMES = Object.keys(MODES) as Mode[];
const SMALL_LINK = { protocol: "omni", servers: { replicas: 1 }, relays: { replicas: 1 } };

export const benchCase: BenchCase = {
  summary: "OMNI links in bulk mode and in the draft's format, against an AERO link",
  needs: { protocol: "aero" },

  async run(lab: Lab, rounds: number): Promise<Figure[]> {
    const cluster = lab.cluster();
    const [first, second] = cluster.nodes.slice(-2);
    const links = byKey(NAMES, (mode) => new ExtraLink(cluster, `omni-${mode}`));
    const workspace = await Workspace.createUnique(cluster, "bench");
    const startPair = (name: string, annotations = {}): Promise<Pair<RunningPod>> =>
      workspace.startPods([
        { name: `${name}-sender`, node: first, annotations },
        { name: `${name}-receiver`, node: second, annotations },
      ]);
    try {
      const pairs = new Map([["aero", await startPair("aero")]]);
      for (const [index, mode] of NAMES.entries()) {
        await step(`Starting an OMNI link with ${MODES[mode].title}`, async () => {
          const cidrs = [`10.${247 + index}.0.0/16`, `fd12:3456:7${9 - index}00::/40`];
          await links[mode].create({ ...SMALL_LINK, ...MODES[mode].spec }, cidrs);
          pairs.set(mode, await startPair(mode, links[mode].annotations));
        });
      }
      const figures: Figure[] = [];
      for (const family of FAMILIES)
        figures.push(...(await step(`Measuring IPv${family}`, () => compare(pairs, family, rounds))));
      return figures;
    } finally {
      await workspace.remove();
      for (const mode of NAMES) await links[mode].remove();
    }
  },
};

async function compare(
  pairs: ReadonlyMap<string, Pair<RunningPod>>,
  family: Family,
  rounds: number,
): Promise<Figure[]> {
  const measures: Record<string, () => Promise<number>> = {};
  for (const [name, [sender, receiver]] of pairs) {
    const route: Route = {
      from: await sender.network(),
      to: await receiver.network(),
      address: receiver.address(family),
    };
    await warmUp(route);
    measures[name] = () => TCP_THROUGHPUT.take(route);
  }
  const samples = await interleave(rounds, measures);
  return NAMES.map((mode) => ({
    name: `OMNI TCP throughput, IPv${family}, ${MODES[mode].title}`,
    unit: TCP_THROUGHPUT.unit,
    samples: samples[mode] ?? [],
    baseline: { name: "an AERO link", samples: samples.aero ?? [] },
    target: MODES[mode].target,
  }));
}
