/** One pod, or one host of the underlay, sends all that it can. */
import { formatAddress, parseAddress } from "../../../link/wire/ip/address.ts";
import { settleAll } from "../../../process/attempts.ts";
import { pause } from "../../../process/wait.ts";
import { IN_NAMESPACE } from "../../install.ts";
import type { NetworkPlace, Sandbox } from "../../machine/sandbox.ts";
import { AGENT_METRICS_PORT, Metrics } from "../../probes/metrics.ts";
import { lastLines, startUntil } from "../../support/run.ts";
import { FLOW_KINDS, program } from "../testbed/flows.ts";
import { INFRA_NODES, NODES, OUTSIDE_HOST, PORTS } from "../testbed/placement.ts";
import type { Testbed } from "../testbed/testbed.ts";
import { type Fault, withNoRestart } from "./fault.ts";

type Flood = readonly [kind: string, address: string, port: number];

const DISCARD_PORT = 9;
/** For the queues to fill. */
const RUN_UP_MS = 1_500;

async function countDrops({ lab }: Testbed): Promise<number> {
  const infra = INFRA_NODES.map((node) => lab.host(node));
  const pages = await settleAll([
    Metrics.scrape(lab.nodes, AGENT_METRICS_PORT),
    Metrics.scrape(infra, PORTS.serverMonitoring),
    Metrics.scrape(infra, PORTS.relayMonitoring),
  ]);
  return pages.reduce((sum, page) => sum + page.sum("aerolink_drops_total"), 0);
}

async function countLostPaths({ cluster }: Testbed, since: Date): Promise<number> {
  const flags = [IN_NAMESPACE, "--selector=app.kubernetes.io/name=aerolink", "--tail=-1"];
  const log = await cluster.kubectl([
    "logs",
    ...flags,
    `--since-time=${since.toISOString()}`,
    "--max-log-requests=20",
  ]);
  // The Clients of `b` and `c` keep trying the path that is blocked.
  return log
    .split("\n")
    .filter((line) => line.includes("path is down") && !line.includes(`:${PORTS.client}"`)).length;
}

/** The floods run side by side, from one place, on the CPU time of the machine that it is on. */
function runFloods(
  testbed: Testbed,
  machine: Sandbox,
  from: NetworkPlace,
  floods: readonly Flood[],
): Promise<string[]> {
  return withNoRestart(testbed, async () => {
    const [dropsBefore, began] = [await countDrops(testbed), new Date()];
    const jobs = await settleAll(
      floods.map((flood) =>
        startUntil(machine.inCgroup("flood", from.inNetwork(program("flood", ...flood))), /^flooding$/),
      ),
    );
    await pause(RUN_UP_MS);
    const attached = await testbed.timeAttach();
    const outcomes = await settleAll(jobs.map(({ outcome }) => outcome));
    const sent = outcomes.reduce((sum, { stdout }) => sum + Number(lastLines(stdout, 1)), 0);
    const dropped = (await countDrops(testbed)) - dropsBefore;
    if (!(dropped > 0)) throw new Error(`Of ${sent} datagrams, none was counted as dropped`);
    const agent = await testbed.components.peakMemoryMib("agent", NODES.c);
    const servers = await settleAll(
      INFRA_NODES.map((node) => testbed.components.peakMemoryMib("server", node)),
    );
    return [
      `${sent} sent, ${dropped} counted as dropped`,
      attached,
      `${await countLostPaths(testbed, began)} paths to Servers and Relays lost`,
      `peak memory ${agent} MiB in the agent and ${Math.max(...servers)} MiB in a Server`,
    ];
  });
}

/** A flood competes with the flows for the wire and the CPU, so their losses are only reported. */
export const FLOOD_FAULTS: readonly Fault[] = [
  {
    name: "pod-floods",
    mayLose: FLOW_KINDS,
    async inject({ testbed }) {
      const { a, host } = testbed.pods;
      const unheld = formatAddress(parseAddress(a.address(6)) ^ (1n << 87n));
      return runFloods(testbed, testbed.lab.host(host.node), await host.network(), [
        ["unknown", unheld, DISCARD_PORT],
        ["oversize", a.address(6), DISCARD_PORT],
      ]);
    },
  },
  {
    name: "host-floods",
    mayLose: FLOW_KINDS,
    inject({ testbed }) {
      const { lab } = testbed;
      return runFloods(testbed, lab.host(OUTSIDE_HOST), lab.host(OUTSIDE_HOST), [
        ...INFRA_NODES.map((node): Flood => ["control", lab.address(node), PORTS.server]),
        ["fragments", lab.address(NODES.c), PORTS.client],
      ]);
    },
  },
];
