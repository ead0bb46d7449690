/**
 * A variant is a link whose spec differs from that of the lab's own. These measure direct TCP on both, between the
 * same nodes.
 */
import { FAMILIES, type Family } from "../../link/wire/ip/address.ts";
import { ExtraLink } from "../fixtures/extra-link.ts";
import { Workspace } from "../fixtures/pods.ts";
import type { Lab } from "../lab.ts";
import { type Route, warmUp } from "../probes/traffic.ts";
import { step } from "../support/progress.ts";
import { buildVxlan, type Endpoint, endpointOf, type Pair, removeBaselines } from "./baselines.ts";
import { type Figure, interleave } from "./case.ts";
import { TCP_THROUGHPUT } from "./measure.ts";

export interface Variant {
  readonly title: string;
  readonly spec: object;
  readonly target?: string;
}

export const SMALL_LINK = { servers: { replicas: 1 }, relays: { replicas: 1 } } as const;
export const VARIANT_RANGES = ["10.247.0.0/16", "fd12:3456:7900::/40"] as const;

/** What the variants are held against, if not the lab's own link. */
interface Rival {
  readonly name: string;
  readonly ends: Pair<Endpoint>;
}

/** Between the cluster's last two nodes. One at a time, since each link's Servers and Relays take their share of the machine. */
export async function compareVariants(
  lab: Lab,
  rounds: number,
  variants: readonly Variant[],
  families: readonly Family[],
  rival?: Rival,
): Promise<Figure[]> {
  const cluster = lab.cluster();
  const figures: Figure[] = [];
  const home = await Workspace.createUnique(cluster, "bench");
  try {
    const usual = rival ?? { name: "an AERO link", ends: await startPair(home) };
    for (const [index, variant] of variants.entries()) {
      const link = new ExtraLink(cluster, `variant-${index}`);
      const workspace = await Workspace.createUnique(cluster, "bench");
      try {
        await step(`Measuring ${variant.title}`, async () => {
          await link.create({ ...SMALL_LINK, ...variant.spec }, VARIANT_RANGES);
          const varied = await startPair(workspace, link.annotations);
          for (const family of families) figures.push(await compare(variant, varied, usual, family, rounds));
        });
      } finally {
        await workspace.remove();
        await link.remove();
      }
    }
    return figures;
  } finally {
    await home.remove();
  }
}

export async function compareWithVxlan(lab: Lab, rounds: number, variant: Variant): Promise<Figure[]> {
  const [first = "", second = ""] = lab.cluster().nodes.slice(-2);
  const nodes = [lab.host(first), lab.host(second)] as const;
  await removeBaselines(nodes);
  try {
    const rival = { name: "VXLAN", ends: await buildVxlan(lab, nodes) };
    return await compareVariants(lab, rounds, [variant], FAMILIES, rival);
  } finally {
    await removeBaselines(nodes);
  }
}

export async function startPair(workspace: Workspace, annotations = {}): Promise<Pair<Endpoint>> {
  const [first, second] = workspace.cluster.nodes.slice(-2);
  const [sender, receiver] = await workspace.startPods([
    { name: "sender", node: first, annotations },
    { name: "receiver", node: second, annotations },
  ]);
  return [await endpointOf(sender), await endpointOf(receiver)];
}

export async function warmRoute([sender, receiver]: Pair<Endpoint>, family: Family): Promise<Route> {
  const route = { from: sender.place, to: receiver.place, address: receiver.address(family) };
  await warmUp(route);
  return route;
}

async function compare(
  { title, target }: Variant,
  ends: Pair<Endpoint>,
  rival: Rival,
  family: Family,
  rounds: number,
): Promise<Figure> {
  const [varied, usual] = [await warmRoute(ends, family), await warmRoute(rival.ends, family)];
  const samples = await interleave(rounds, {
    varied: () => TCP_THROUGHPUT.take(varied),
    usual: () => TCP_THROUGHPUT.take(usual),
  });
  const baseline = { name: rival.name, samples: samples.usual };
  return {
    name: `TCP throughput, IPv${family}, ${title}`,
    unit: TCP_THROUGHPUT.unit,
    samples: samples.varied,
    baseline,
    target,
  };
}
