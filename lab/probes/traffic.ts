/** Traffic between two networks of the lab, by ping, iperf3 and two programs of our own. Every run is bounded. */
import { readFileSync } from "node:fs";
import { isIPv6 } from "node:net";
import { join } from "node:path";
import { waitFor } from "../../process/wait.ts";
import type { NetworkPlace } from "../machine/sandbox.ts";
import { PROJECT_DIR } from "../support/cache.ts";
import { NODE } from "../support/node.ts";
import { attempt, run, startUntil } from "../support/run.ts";

export interface Route {
  readonly from: NetworkPlace;
  readonly to: NetworkPlace;
  /** What `from` calls `to`. */
  readonly address: string;
  /** What `from` calls the port that `to` listens on, where a Service changes it. */
  readonly port?: number;
}

export interface PingOptions {
  readonly count?: number;
  readonly intervalMs?: number;
  /** Further flags of iputils' ping, such as `-s 1472 -M do`. */
  readonly flags?: readonly string[];
}

/** The parts of `iperf3 --json` that are read here. */
interface IperfReport {
  readonly error?: string;
  readonly end: { readonly sum_received: { readonly bits_per_second: number } };
}

export const SMALL_PAYLOAD_BYTES = 64;
export const IPERF_PORT = 5201;
const IPERF_GRACE_SECONDS = 15;
const REQUESTS_TIMEOUT_SECONDS = 20;

/** The round trip of each echo that was answered, in milliseconds. */
export async function ping(
  from: NetworkPlace,
  address: string,
  options: PingOptions = {},
): Promise<number[]> {
  const { count = 3, intervalMs = 20, flags = [] } = options;
  const command = [
    "ping",
    "-n",
    "-W",
    "2",
    "-c",
    `${count}`,
    "-i",
    `${intervalMs / 1000}`,
    ...flags,
    address,
  ];
  const { stdout, stderr } = await attempt(from.inNetwork(command), { env: { LC_ALL: "C" } });
  if (!stdout.includes("packets transmitted")) throw new Error(`Cannot ping ${address}: ${stderr.trim()}`);
  // Under a deadline (-w), ping makes up for lost echoes with further ones.
  const replies = [...stdout.matchAll(/ icmp_seq=(\d+) .*time=([\d.]+) ms$/gm)];
  return replies.filter(([, sequence]) => Number(sequence) <= count).map(([, , time]) => Number(time));
}

/** Bits a second of TCP, counted at the receiver. */
export async function tcpThroughput(route: Route, seconds: number, streams = 1): Promise<number> {
  // Some kernels default to BBR, which paces, and on veth retransmits a great deal.
  const { end } = await iperf(route, seconds, ["--congestion=cubic", `--parallel=${streams}`]);
  return end.sum_received.bits_per_second;
}

/** UDP datagrams a second that arrive when one sender does not hold back. */
export async function packetRate(
  route: Route,
  seconds: number,
  payloadBytes: number = SMALL_PAYLOAD_BYTES,
): Promise<number> {
  const { end } = await iperf(route, seconds, ["--udp", "--bitrate=0", `--length=${payloadBytes}`]);
  // iperf3's count of lost datagrams misses those after the last one that arrived.
  return end.sum_received.bits_per_second / 8 / payloadBytes;
}

/** Bits of payload a second that arrive, in UDP datagrams that fill the MTU of the sender's interface. */
export async function fullUdpThroughput(route: Route, seconds: number): Promise<number> {
  const shown = await run(route.from.inNetwork(["ip", "-json", "link", "show", "eth0"]));
  const [{ mtu }] = JSON.parse(shown) as [{ mtu: number }];
  const payloadBytes = mtu - (isIPv6(route.address) ? 48 : 28);
  return (await packetRate(route, seconds, payloadBytes)) * payloadBytes * 8;
}

/** The median time of a small request and its response on one TCP connection, in microseconds. */
export function requestTime(route: Route, count: number): Promise<number> {
  return timeRequests(route, "exchange", count);
}

/** TCP connections a second, each of which carries one request before the next is opened. */
export function connectionRate(route: Route, count: number): Promise<number> {
  return timeRequests(route, "connect", count);
}

/** Where `countDatagrams` sends. */
export const DATAGRAM_PORT = 5304;

/** Sends numbered UDP datagrams at a steady pace, and says what came of them. */
export async function countDatagrams(
  { from, to, address }: Route,
  { count, payloadBytes, gapMs }: { count: number; payloadBytes: number; gapMs: number },
): Promise<{ arrived: number; duplicates: number }> {
  const program = [...NODE, join(PROJECT_DIR, "lab/probes/programs/datagrams.ts")] as const;
  const receiver = await startUntil(to.inNetwork([...program, "count"]), /listening/);
  try {
    await run(from.inNetwork([...program, "send", address, `${count}`, `${payloadBytes}`, `${gapMs}`]));
    return JSON.parse((await receiver.outcome).stdout.replace("listening", ""));
  } finally {
    await receiver.stop();
  }
}

/** Pings until a whole second of them is answered, by when the route has its direct path. */
export async function warmUp({ from, address }: Route): Promise<void> {
  const pings = { count: 100, intervalMs: 10 };
  await waitFor(
    `${address} to answer`,
    async () => (await ping(from, address, pings)).length === pings.count,
  );
}

async function iperf(
  { from, to, address, port = IPERF_PORT }: Route,
  seconds: number,
  flags: string[],
): Promise<IperfReport> {
  const [senderCore, receiverCore] = outermostCores();
  const pinned = (core: string): string[] => [
    ...["timeout", "--foreground", "--verbose", `${seconds + IPERF_GRACE_SECONDS}`],
    ...["iperf3", `--affinity=${core}`, "--interval=0"],
  ];
  const server = await startUntil(
    to.inNetwork([...pinned(receiverCore), "--server", "--one-off", "--forceflush"]),
    /Server listening/,
  );
  try {
    const client = [
      ...pinned(senderCore),
      `--client=${address}`,
      `--port=${port}`,
      `--time=${seconds}`,
      "--json",
      ...flags,
    ];
    const report = JSON.parse(await run(from.inNetwork(client))) as IperfReport;
    if (report.error) throw new Error(`iperf3 to ${address}: ${report.error}`);
    return report;
  } finally {
    await server.stop();
  }
}

/** Both ends share a core: they take turns, and waking another core would take longer than the network does. */
async function timeRequests(
  { from, to, address, port = IPERF_PORT }: Route,
  mode: "exchange" | "connect",
  count: number,
): Promise<number> {
  const [, core] = outermostCores();
  const program = [
    ...["timeout", "--foreground", "--verbose", `${REQUESTS_TIMEOUT_SECONDS}`],
    ...["taskset", "--cpu-list", core, ...NODE, join(PROJECT_DIR, "lab/probes/programs/requests.ts")],
  ];
  const server = await startUntil(to.inNetwork([...program, "serve", `${IPERF_PORT}`]), /listening/);
  try {
    return Number(await run(from.inNetwork([...program, mode, address, `${port}`, `${count}`])));
  } finally {
    await server.stop();
  }
}

/** The first and last of the cores that this process may use. */
function outermostCores(): [string, string] {
  const [, list = ""] = /^Cpus_allowed_list:\s*(\S+)/m.exec(readFileSync("/proc/self/status", "utf8")) ?? [];
  const [first = "0", ...others] = list.split(/[,-]/);
  return [first, others.at(-1) ?? first];
}
