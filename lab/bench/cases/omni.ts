/** OMNI's formats against the lab's own AERO link. Each OMNI link names its format, since `auto` would use no tunnel here. */
import { FAMILIES, type Family } from "../../../link/wire/ip/address.ts";
import { waitFor } from "../../../process/wait.ts";
import { ExtraLink } from "../../fixtures/extra-link.ts";
import { Workspace } from "../../fixtures/pods.ts";
import { UnderlayRig } from "../../fixtures/underlays.ts";
import type { Lab } from "../../lab.ts";
import type { Route } from "../../probes/traffic.ts";
import { step } from "../../support/progress.ts";
import type { Endpoint, Pair } from "../baselines.ts";
import { type BenchCase, type Figure, interleave } from "../case.ts";
import { TCP_THROUGHPUT } from "../measure.ts";
import { awaitService, createService, denyByDefault, servicePort } from "../service.ts";
import {
  compareVariants,
  SMALL_LINK,
  startPair,
  VARIANT_RANGES,
  type Variant,
  warmRoute,
} from "../variants.ts";

const DRAFT = { protocol: "omni", encapsulation: { type: "aero" } };
const WITH_OFFLOADS: readonly Variant[] = [
  { title: "OMNI in bulk mode", spec: { ...DRAFT, omni: { bulk: true } }, target: "≥ 0.8" },
  { title: "OMNI in the draft's format", spec: DRAFT },
  { title: "the same with eBPF off", spec: { ...DRAFT, fastPath: false } },
];
const PATIENCE = { timeoutMs: 60_000 };

type Routes = ReadonlyMap<Family, Route>;

export const benchCase: BenchCase = {
  summary: "OMNI links in the draft's format and in bulk mode, against an AERO link",
  needs: { protocol: "aero" },
  run: async (lab, rounds) => [
    ...(await inWireMode(lab, rounds)),
    ...(await compareVariants(lab, rounds, WITH_OFFLOADS, FAMILIES)),
  ],
};

async function inWireMode(lab: Lab, rounds: number): Promise<Figure[]> {
  const cluster = lab.cluster();
  await using undo = new AsyncDisposableStack();
  await undo.use(new UnderlayRig(lab)).wireMode("eth0");
  const link = undo.adopt(new ExtraLink(cluster, "omni"), (it) => it.remove());
  await link.create({ ...SMALL_LINK, ...DRAFT }, VARIANT_RANGES);
  const start = async (annotations = {}): Promise<[Workspace, Pair<Endpoint>]> => {
    const workspace = undo.adopt(await Workspace.createUnique(cluster, "bench"), (it) => it.remove());
    return [workspace, await startPair(workspace, annotations)];
  };
  const [omni, aero] = [await start(link.annotations), await start()];
  const open = await compare("", await direct(omni[1]), await direct(aero[1]), rounds);
  const [ofOmni, ofAero] = [await guarded(lab, ...omni), await guarded(lab, ...aero)];
  return [...open, ...(await compare(" Service under policy", ofOmni, ofAero, rounds))];
}

async function direct(ends: Pair<Endpoint>): Promise<Routes> {
  const routes = new Map<Family, Route>();
  for (const family of FAMILIES) routes.set(family, await warmRoute(ends, family));
  return routes;
}

async function guarded(lab: Lab, workspace: Workspace, ends: Pair<Endpoint>): Promise<Routes> {
  const [sender, receiver] = ends;
  const common = { from: sender.place, to: receiver.place, port: servicePort("aerolink") };
  const addresses = await createService(workspace, { aerolink: receiver });
  const routes = new Map(Array.from(addresses, ([family, address]) => [family, { ...common, address }]));
  for (const route of routes.values()) await awaitService(route);
  const nodes = workspace.cluster.nodes.slice(-2).map((node) => lab.host(node));
  // The nodes' metrics cannot tell one workspace's policies from the other's, so the first check may come early.
  await waitFor("the default deny", () => denyByDefault(workspace, nodes, ends).then(() => true), PATIENCE);
  return routes;
}

async function compare(setting: string, omni: Routes, aero: Routes, rounds: number): Promise<Figure[]> {
  const { name: measure, unit, take } = TCP_THROUGHPUT;
  const figures: Figure[] = [];
  for (const [family, route] of omni) {
    const name = `${measure}, IPv${family}${setting}, wire mode, OMNI in the draft's format`;
    const takes = { omni: () => take(route), aero: () => take(aero.get(family) as Route) };
    const samples = await step(`Measuring ${name}`, () => interleave(rounds, takes));
    const baseline = { name: "an AERO link", samples: samples.aero };
    figures.push({ name, unit, samples: samples.omni, baseline, target: "≥ 0.25" });
  }
  return figures;
}
