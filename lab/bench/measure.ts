/** Takes each measure of each scenario on each network, many times over and in turn. */
import {
  connectionRate,
  fullUdpThroughput,
  packetRate,
  ping,
  type Route,
  requestTime,
  SMALL_PAYLOAD_BYTES,
  tcpThroughput,
} from "../probes/traffic.ts";
import { byKey, orderIn } from "./case.ts";
import { quantile, ratioOf, type Spread, spreadOf } from "./statistics.ts";

export const BASELINES = ["routing", "vxlan"] as const;
export const NETWORKS = ["aerolink", ...BASELINES] as const;
export type Network = (typeof NETWORKS)[number];
/** Plain routing is how Flannel's host-gw and Calico with no tunnel forward. */
export const TITLES = { aerolink: "Aerolink", routing: "Routing", vxlan: "VXLAN" } as const;

/** The same traffic, on Aerolink and on each baseline. */
export interface Scenario {
  readonly name: string;
  readonly routes: Readonly<Record<Network, Route>>;
  readonly measures: readonly Measure[];
  /** By the measure's name. */
  readonly targets: Readonly<Record<string, Targets>>;
}

/** Such as `≥ 1.5`, for the ratio to each baseline. */
export type Targets = Readonly<Partial<Record<(typeof BASELINES)[number], string>>>;

export interface Measure {
  readonly name: string;
  readonly unit: string;
  take(route: Route): Promise<number>;
}

export interface Row {
  readonly scenario: string;
  readonly measure: string;
  readonly unit: string;
  readonly results: Readonly<Record<Network, Spread & { readonly samples: readonly number[] }>>;
  /** Aerolink's figure over the baseline's. */
  readonly ratios: Readonly<Record<(typeof BASELINES)[number], Spread>>;
  readonly targets: Targets;
}

export const RUN_SECONDS = 1;
const STREAMS = 8;
const PINGS = { count: 100, intervalMs: 2 };
const REQUESTS = 3000;
/** Few, since each keeps an entry in both nodes' conntrack tables for two minutes. */
const CONNECTIONS = 600;

export const TCP_THROUGHPUT: Measure = {
  name: "TCP throughput",
  unit: "Gbit/s",
  take: async (route) => (await tcpThroughput(route, RUN_SECONDS)) / 1e9,
};

export const PARALLEL_THROUGHPUT: Measure = {
  name: `TCP in ${STREAMS} streams`,
  unit: "Gbit/s",
  take: async (route) => (await tcpThroughput(route, RUN_SECONDS, STREAMS)) / 1e9,
};

export const FULL_UDP_THROUGHPUT: Measure = {
  name: "UDP as large as the MTU",
  unit: "Gbit/s",
  take: async (route) => (await fullUdpThroughput(route, RUN_SECONDS)) / 1e9,
};

export const PACKET_RATE: Measure = {
  name: `${SMALL_PAYLOAD_BYTES}-byte UDP`,
  unit: "kpps",
  take: async (route) => (await packetRate(route, RUN_SECONDS)) / 1e3,
};

export const ROUND_TRIP: Measure = {
  name: "Round trip",
  unit: "µs",
  take: async ({ from, address }) => quantile(await ping(from, address, PINGS), 0.5) * 1e3,
};

export const REQUEST_TIME: Measure = {
  name: "Request and response",
  unit: "µs",
  take: (route) => requestTime(route, REQUESTS),
};

export const CONNECTION_RATE: Measure = {
  name: "New connections",
  unit: "per second",
  take: (route) => connectionRate(route, CONNECTIONS),
};

export const MEASURES: readonly Measure[] = [TCP_THROUGHPUT, PACKET_RATE, ROUND_TRIP];

export async function measureAll(
  scenarios: readonly Scenario[],
  rounds: number,
  tell: (doing: string) => void,
): Promise<Row[]> {
  const cells = [...new Set(scenarios.flatMap(({ measures }) => measures))].flatMap((measure) =>
    scenarios
      .filter(({ measures }) => measures.includes(measure))
      .map((scenario) => ({ measure, scenario, samples: byKey(NETWORKS, (): number[] => []) })),
  );
  for (let round = 0; round < rounds; round++) {
    for (const { measure, scenario, samples } of cells) {
      for (const network of orderIn(round, NETWORKS)) {
        tell(`round ${round + 1} of ${rounds}: ${measure.name}, ${scenario.name}, ${network}`);
        samples[network].push(await measure.take(scenario.routes[network]));
      }
    }
  }
  return cells.map(({ measure, scenario, samples }) => ({
    scenario: scenario.name,
    measure: measure.name,
    unit: measure.unit,
    results: byKey(NETWORKS, (network) => ({ ...spreadOf(samples[network]), samples: samples[network] })),
    ratios: byKey(BASELINES, (baseline) => ratioOf(samples.aerolink, samples[baseline])),
    targets: scenario.targets[measure.name] ?? {},
  }));
}
