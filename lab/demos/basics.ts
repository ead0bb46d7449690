/** This demo starts pods on an AERO link, and shows their prefixes and how their path turns direct. */
import type { AeroLink } from "../../api/kinds.ts";
import { DEFAULT_LINK, linkPorts } from "../../api/names.ts";
import { FORM_NAMES } from "../../link/wire/encap/config.ts";
import { formatShare, formatTable } from "../../process/format.ts";
import { waitFor } from "../../process/wait.ts";
import { type Demo, describeEnd, heading, isDirect, print, showKubectl, showPaths } from "../demo.ts";
import { type RunningPod, Workspace } from "../fixtures/pods.ts";
import { NAMESPACE } from "../install.ts";
import type { Lab } from "../lab.ts";
import { capture, type Packet } from "../probes/capture.ts";
import { withShares } from "../probes/metrics.ts";
import { ping, type Route, tcpThroughput } from "../probes/traffic.ts";
import { step } from "../support/progress.ts";

const DEMO_NAMESPACE = "demo";

const PINGS = { count: 40, intervalMs: 5 };
const TRANSFER_SECONDS = 3;

export const demo: Demo = { summary: "pods get prefixes, and find the direct path", needs: {}, show };

async function show(lab: Lab): Promise<void> {
  const cluster = lab.cluster();
  print("");
  heading("The operator turned the AeroLink into Server and Relay pods, and the nodes are Ready");
  const columns = "NAME:.metadata.name,STATUS:.status.phase,NODE:.spec.nodeName";
  await showKubectl(cluster, ["get", "aerolinks,aeroprefixes"]);
  await showKubectl(cluster, ["get", "pods", "-n", NAMESPACE], [`--output=custom-columns=${columns}`]);
  await showKubectl(cluster, ["get", "nodes"]);

  heading("Each pod is delegated prefixes of its own, by DHCPv6");
  const link = await cluster.get<AeroLink>("aerolink", DEFAULT_LINK);
  // A hop to a Server on the sender's own node would not show on the wire.
  const hasServer = (node: string): number =>
    Number(link.status?.servers?.some((each) => each.node === node));
  const nodes = cluster.nodes.toSorted((a, b) => hasServer(a) - hasServer(b));
  const pods = await step("Starting a pod on each node", async () => {
    const workspace = await Workspace.create(cluster, DEMO_NAMESPACE);
    return workspace.startPods(nodes.map((node, index) => ({ name: `pod-${index + 1}`, node })));
  });
  showPods(pods);

  const [sender, receiver] = pods;
  const firstPort = link.status?.port;
  if (!sender || !receiver || !firstPort) throw new Error("The demo needs two nodes on a link that is Ready");
  const route = { from: await sender.network(), to: await receiver.network(), address: receiver.address(6) };

  heading(`${sender.name} calls ${receiver.name}: first through a Server, then directly`);
  await showRouteOptimization(lab, sender.node, route, firstPort);

  heading("One TCP stream on the direct path");
  await showThroughput(lab, route, sender, receiver);
}

function showPods(pods: readonly RunningPod[]): void {
  const rows = pods.map((pod) => [
    pod.name,
    pod.node,
    pod.prefixes.filter((prefix) => prefix.includes(":")).join(" "),
    pod.address(6),
    pod.address(4),
  ]);
  print("", ...formatTable([["POD", "NODE", "IPv6 PREFIX", "IPv6 ADDRESS", "IPv4 ADDRESS"], ...rows]), "");
}

async function showRouteOptimization(lab: Lab, node: string, route: Route, firstPort: number): Promise<void> {
  let answered = 0;
  const pingSome = async (): Promise<void> => {
    answered += (await ping(route.from, route.address, PINGS)).length;
  };
  // One burst is enough, unless the machine is busy.
  const pingUntilDirect = (): Promise<boolean> =>
    waitFor(
      "a ping to go directly",
      async () => (await withShares([lab.host(node)], pingSome))[1].direct > 0,
      {
        timeoutMs: 30_000,
      },
    );
  const packets = await step(`Capturing on ${node}'s eth0 during the first pings`, () =>
    capture(lab.host(node), pingUntilDirect, { firstPort }),
  );

  const ports = linkPorts(firstPort);
  const requests = packets.filter(({ kind }) => kind === "echo request");
  const [first] = requests;
  const firstDirect = requests.find((each) => isDirect(each, ports));
  if (!first || !firstDirect) {
    throw new Error(`No ping went directly: ${requests.length} were captured, and ${answered} answered`);
  }

  // From the first ping to the first direct answer, less the Clients' routine talk with their Servers.
  const last = packets.find(
    (each) => each.kind === "echo reply" && isDirect(each, ports) && each.timeMs > firstDirect.timeMs,
  );
  const story = packets
    .slice(packets.indexOf(first), packets.indexOf(last ?? firstDirect) + 1)
    .filter((each) => isDirect(each, ports) || /^echo|[Rr]edirect$/.test(each.kind));
  const since = ({ timeMs }: Packet): string => `${(timeMs - first.timeMs).toFixed(1)} ms`;
  const rows = story.map((each) => [
    since(each).padStart(8),
    describeEnd(lab, each.source, ports),
    describeEnd(lab, each.destination, ports),
    each.kind,
    each.form ? FORM_NAMES[each.form] : lab.topology.options.protocol,
    isDirect(each, ports) ? "direct" : "through a Server",
  ]);
  showPaths([["    TIME", "FROM", "TO", "PACKET", "FORMAT", "PATH"], ...rows]);
  const direct = requests.filter((each) => isDirect(each, ports)).length;
  print(
    `Requests: ${requests.length - direct} through a Server, then ${direct} directly, from ${since(firstDirect)} on. ` +
      `${answered} of ${requests.length} were answered.`,
    "",
  );
}

async function showThroughput(
  lab: Lab,
  route: Route,
  sender: RunningPod,
  receiver: RunningPod,
): Promise<void> {
  const nodes = [sender, receiver].map((pod) => lab.host(pod.node));
  const rows: string[][] = [];
  await step(`Running iperf3 from ${sender.name} to ${receiver.name}`, async () => {
    for (const family of [6, 4] as const) {
      const transfer = (): Promise<number> =>
        tcpThroughput({ ...route, address: receiver.address(family) }, TRANSFER_SECONDS);
      const [rate, { direct, kernel }] = await withShares(nodes, transfer);
      rows.push([
        `IPv${family}`,
        `${(rate / 1e9).toFixed(1)} Gbit/s`,
        formatShare(direct),
        formatShare(kernel),
      ]);
    }
  });
  print(
    "",
    ...formatTable([["", "THROUGHPUT", "BYTES SENT DIRECTLY", "BYTES KEPT IN THE KERNEL"], ...rows]),
    "",
  );
}
