/** Turns measures of the same traffic on several networks into a case's figures. */
import { step } from "../support/progress.ts";
import { byKey, type Figure, interleave } from "./case.ts";
import { BASELINES, type Measure, type Targets, TITLES } from "./measure.ts";
import type { Networks, Routes } from "./networks.ts";

/** Each measure is held against the baselines that it names here. One with "" has no target. */
export type Plan = ReadonlyMap<Measure, Targets>;

/** Measures pod to pod, and then through the Service under a default deny, which stays. */
export async function compareOpenAndGuarded(
  networks: Networks,
  setting: string,
  plans: { readonly open: Plan; readonly guarded: Plan },
  rounds: number,
): Promise<Figure[]> {
  const figures: Figure[] = [];
  for (const [family, routes] of networks.direct)
    figures.push(...(await compare(`IPv${family}, ${setting}`, routes, plans.open, rounds)));
  await networks.denyByDefault();
  for (const [family, routes] of networks.service) {
    const title = `IPv${family} Service under policy, ${setting}`;
    figures.push(...(await compare(title, routes, plans.guarded, rounds)));
  }
  return figures;
}

async function compare(title: string, routes: Routes, plan: Plan, rounds: number): Promise<Figure[]> {
  const figures: Figure[] = [];
  for (const [{ name, unit, take }, targets] of plan) {
    const baselines = BASELINES.filter((each) => each in targets);
    const takes = byKey(["aerolink", ...baselines], (network) => () => take(routes[network]));
    const samples = await step(`Measuring ${name}, ${title}`, () => interleave(rounds, takes));
    figures.push(
      ...baselines.map((each) => ({
        name: `${name}, ${title}`,
        unit,
        samples: samples.aerolink,
        baseline: { name: TITLES[each], samples: samples[each] },
        target: targets[each],
      })),
    );
  }
  return figures;
}
