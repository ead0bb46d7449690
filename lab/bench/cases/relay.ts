/** Traffic through a Relay that has learned a million routes by BGP, against one on the same node with a hundred. */
import { linkPorts } from "../../../api/names.ts";
import { contains, type Prefix, parseAddress, parsePrefix } from "../../../link/wire/ip/address.ts";
import { waitFor } from "../../../process/wait.ts";
import { ExtraLink, onNode } from "../../fixtures/extra-link.ts";
import { Workspace } from "../../fixtures/pods.ts";
import type { Lab } from "../../lab.ts";
import { Metrics } from "../../probes/metrics.ts";
import { LabProcess } from "../../probes/processes.ts";
import type { Route } from "../../probes/traffic.ts";
import { feedRoutes } from "../../scale/route-feed.ts";
import { step } from "../../support/progress.ts";
import { type BenchCase, type Figure, interleave } from "../case.ts";
import { PACKET_RATE, TCP_THROUGHPUT } from "../measure.ts";
import { startPair, warmRoute } from "../variants.ts";

const SIZES = { few: 100, many: 1_000_000 };
const POOLS = { few: "fd12:3456:7900::/40", many: "fd12:3456:7a00::/40" };
const DELEGATION_LENGTH = 64;

interface Filled {
  readonly route: Route;
  readonly seconds: number;
  /** The packets that the Relay has passed on in the kernel. */
  forwarded(): Promise<number>;
}

export const benchCase: BenchCase = {
  summary: "forwarding by a Relay with a million routes, against one with a hundred",
  needs: { nodes: 3 },
  spendsLab: true,
  async run(lab, rounds): Promise<Figure[]> {
    const few = await step(`Giving a Relay ${SIZES.few} routes`, () => fill(lab, "few"));
    const many = await step(`Giving a Relay ${SIZES.many} routes`, ({ detail }) => fill(lab, "many", detail));
    const figures: Figure[] = [];
    for (const { name, unit, take } of [TCP_THROUGHPUT, PACKET_RATE]) {
      const samples = await interleave(rounds, { few: () => take(few.route), many: () => take(many.route) });
      const baseline = { name: `${SIZES.few} routes`, samples: samples.few };
      figures.push({
        name: `${name} through a Relay with a million routes`,
        unit,
        samples: samples.many,
        baseline,
        target: "≥ 0.8",
      });
    }
    for (const each of [few, many])
      if ((await each.forwarded()) < 100_000) throw new Error("The traffic did not cross the Relay");
    const node = lab.host(lab.cluster().nodes[0] ?? "");
    const memory = (name: string, { residentMib }: LabProcess): Figure => ({
      name,
      unit: "MiB",
      samples: [residentMib],
    });
    return [
      ...figures,
      { name: "Time to learn a million routes", unit: "s", samples: [many.seconds] },
      memory("Relay memory with them", LabProcess.find(node, ["aerolink", "relay"], "many")),
      memory("Relay's gobgpd memory with them", LabProcess.gobgpd(node, "relay", "many")),
    ];
  },
};

/** Each node has a Server of its own and uses no other, so that all between two nodes crosses the Relay on a third. */
async function fill(lab: Lab, size: keyof typeof SIZES, tell = (_: string): void => {}): Promise<Filled> {
  const cluster = lab.cluster();
  const [relayNode = "", ...others] = cluster.nodes;
  const link = new ExtraLink(cluster, size);
  const spec = {
    routeOptimization: "none",
    servers: { replicas: 3, perClient: 1 },
    relays: onNode(relayNode),
  };
  const ports = linkPorts(await link.create(spec, [POOLS[size]]));
  const ends = await startPair(await Workspace.createUnique(cluster, "bench"), link.annotations);
  const count = async (metric: string, labels = {}): Promise<number> =>
    (await Metrics.scrape([lab.host(relayNode)], ports.relayMonitoring)).sum(metric, labels);

  const leases = await cluster.kubectl([
    "get",
    "aeroleases",
    `--field-selector=spec.link=${size}`,
    "--output=jsonpath={.items[*].spec.prefix}",
  ]);
  const taken = leases.split(" ").map(parsePrefix);
  const centre = parseAddress(ends[1].address(6));
  const began = performance.now();
  for (const [turn, node] of others.entries()) {
    const share = around(centre, parsePrefix(POOLS[size]), taken)
      .take(SIZES[size])
      .filter((_, index) => index % others.length === turn);
    await feedRoutes(LabProcess.find(lab.host(node), ["aerolink", "server"], size), share);
  }
  const hasAll = async (): Promise<boolean> => {
    const routes = await count("aerolink_routes");
    tell(`${routes} so far`);
    return routes >= SIZES[size] + taken.length;
  };
  await waitFor("the Relay to learn the routes", hasAll, { timeoutMs: 900_000, intervalMs: 1_000 });
  return {
    seconds: (performance.now() - began) / 1000,
    route: await warmRoute(ends, 6),
    forwarded: () => count("aerolink_packets_total", { path: "kernel", action: "forwarded" }),
  };
}

/** The free prefixes nearest to an address, which put its own route as deep in the kernel's trie as any. */
function* around(centre: bigint, pool: Prefix, taken: readonly Prefix[]): Generator<Prefix> {
  const shift = BigInt(128 - DELEGATION_LENGTH);
  for (let flipped = 1n; ; flipped++) {
    const address = ((centre >> shift) ^ flipped) << shift;
    if (!contains(pool, address)) return;
    if (!taken.some((prefix) => contains(prefix, address))) yield { address, length: DELEGATION_LENGTH };
  }
}
