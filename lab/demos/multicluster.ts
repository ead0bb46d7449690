/** Two default installs are peered, and a pod calls a Service of the other, showing the evidence on the way. */
import { styleText } from "node:util";
import { FIRST_PORT, linkPorts } from "../../api/names.ts";
import { formatTable } from "../../process/format.ts";
import { waitFor } from "../../process/wait.ts";
import { interleave } from "../bench/case.ts";
import { TCP_THROUGHPUT } from "../bench/measure.ts";
import { ratioOf, spreadOf } from "../bench/statistics.ts";
import {
  type Demo,
  describeEnd,
  heading,
  isDirect,
  print,
  showCommand,
  showKubectl,
  showPaths,
} from "../demo.ts";
import { answering, clustersetName, exportService, importedAddress } from "../fixtures/exports.ts";
import { acceptArguments, inviteArguments, peerClusters } from "../fixtures/peers.ts";
import { type RunningPod, Workspace } from "../fixtures/pods.ts";
import type { Cluster } from "../kubernetes/cluster.ts";
import type { Lab } from "../lab.ts";
import { capture, type Packet } from "../probes/capture.ts";
import { ping, type Route } from "../probes/traffic.ts";
import { step } from "../support/progress.ts";

const NAMESPACE = "demo";
const SERVICE = "web";
const PORTS = { port: 80, targetPort: 8080 };
const LINK_PORTS = linkPorts(FIRST_PORT);
const MAX_CAPTURED_CALLS = 10;
const WARM_UP = { count: 20, intervalMs: 10 };
const ROUNDS = 9;

export const demo: Demo = {
  summary: "two clusters are peered, and a pod calls a Service in the other, node to node",
  needs: { clusters: 2, nodes: 2 },
  dns: true,
  show,
};

async function show(lab: Lab): Promise<void> {
  const [here, there] = [lab.cluster("c1"), lab.cluster("c2")];
  print("");
  heading("Two default installs: their IPv4 ranges are equal, and each has drawn an IPv6 range of its own");
  for (const cluster of [here, there]) await showIn(cluster, ["get", "aeroprefixes"]);

  heading("Two commands peer them");
  await showPeering(here, there);

  heading(`${there.name} exports a Service, and ${here.name} imports it`);
  const [home, abroad] = [await Workspace.create(here, NAMESPACE), await Workspace.create(there, NAMESPACE)];
  const command = answering(PORTS.targetPort, `Hello from ${there.name}`);
  const [[client, neighbor], [server]] = await step(
    "Starting pods",
    async () =>
      [
        await home.startPods([
          { name: "client", node: "c1-n2" },
          { name: "neighbor", node: "c1-n1" },
        ]),
        await abroad.startPods([{ name: SERVICE, node: "c2-n2", labels: { app: SERVICE }, command }]),
      ] as const,
  );
  await step(`Exporting ${SERVICE}`, async () => {
    await exportService(abroad, SERVICE, { ports: [PORTS] });
    await importedAddress(home, SERVICE);
  });
  print("");
  await showIn(there, ["get", "services,serviceexports", "-n", NAMESPACE]);
  await showIn(here, ["get", "serviceimports", "-n", NAMESPACE]);

  heading(`A pod on ${client.node} calls it by name, and the pod on ${server.node} answers`);
  await showCall(lab, client, server, clustersetName(home, SERVICE));

  heading("One TCP stream to the other cluster, and one inside this cluster");
  await showThroughput(client, neighbor, server);
}

function showIn(cluster: Cluster, args: string[]): Promise<void> {
  print(styleText("dim", `# in ${cluster.name}`));
  return showKubectl(cluster, args);
}

async function showPeering(host: Cluster, guest: Cluster): Promise<void> {
  const lines = [
    `$ TOKEN=$(aeroctl ${inviteArguments(guest).join(" ")})   # in ${host.name}`,
    `$ aeroctl ${acceptArguments(host, '"$TOKEN"').join(" ")}   # in ${guest.name}`,
  ];
  print(...lines.map((line) => styleText("dim", line)), "");
  await step("Peering", () => peerClusters(host, guest));
  print("");
  await showIn(host, ["get", "aeropeers"]);
}

async function showCall(lab: Lab, client: RunningPod, server: RunningPod, name: string): Promise<void> {
  const curl = ["curl", "--silent", "--show-error", "--max-time", "3", name];
  const ofServer = ({ inner }: Packet): boolean =>
    [inner?.source, inner?.destination].includes(server.address(6));
  // On the switch, where every hop between two nodes shows.
  const captured = async (action: () => Promise<unknown>): Promise<Packet[]> =>
    (await capture(lab.host("switch"), action)).filter((each) => each.kind === "TCP" && ofServer(each));

  let answer = "";
  const [first, later] = await step("Capturing the whole underlay during the calls", async () => {
    const first = await captured(async () => {
      answer = await waitFor(`${name} to answer`, () => client.exec(curl));
    });
    for (let call = 0; call < MAX_CAPTURED_CALLS; call++) {
      const packets = await captured(() => client.exec(curl));
      if (packets.length > 0 && packets.every((packet) => isDirect(packet, LINK_PORTS)))
        return [first, packets];
    }
    throw new Error(`None of ${MAX_CAPTURED_CALLS} calls went directly`);
  });
  print("");
  showCommand(`kubectl exec -n ${NAMESPACE} ${client.name} -- curl ${name}`, answer);
  print("The first call starts out through the Servers and Relays. Hops within a node are not on the wire.");
  showHops(lab, first);
  print("A later call goes from node to node:");
  showHops(lab, later);
}

function showHops(lab: Lab, packets: readonly Packet[]): void {
  const nameOf = (end: Packet["source"]): string => describeEnd(lab, end, LINK_PORTS);
  const hops = Map.groupBy(packets, ({ source, destination }) => `${nameOf(source)}\t${nameOf(destination)}`);
  const rows = Array.from(hops, ([ends, each]) => [
    ...ends.split("\t"),
    `${each.length}`,
    each.every((packet) => isDirect(packet, LINK_PORTS)) ? "direct" : "relayed",
  ]);
  showPaths([["FROM", "TO", "TCP PACKETS", "PATH"], ...rows]);
}

async function showThroughput(sender: RunningPod, near: RunningPod, far: RunningPod): Promise<void> {
  const routeTo = async (pod: RunningPod): Promise<Route> => {
    const route = { from: await sender.network(), to: await pod.network(), address: pod.address(6) };
    await ping(route.from, route.address, WARM_UP);
    return route;
  };
  const { inside, across } = await step(`Running iperf3 ${ROUNDS} times each, in turn`, async () => {
    const routes = { inside: await routeTo(near), across: await routeTo(far) };
    return interleave(ROUNDS, {
      inside: () => TCP_THROUGHPUT.take(routes.inside),
      across: () => TCP_THROUGHPUT.take(routes.across),
    });
  });
  const row = (title: string, pod: RunningPod, samples: readonly number[]): string[] => [
    title,
    `${sender.node} to ${pod.node}`,
    `${spreadOf(samples).median.toFixed(1)} ${TCP_THROUGHPUT.unit}`,
  ];
  const { median, lowerQuartile, upperQuartile } = ratioOf(across, inside);
  print(
    "",
    ...formatTable([["", "NODES", "MEDIAN"], row("Inside", near, inside), row("Across", far, across)]),
    "",
    `Across ÷ inside: ${median.toFixed(2)} (quartiles ${lowerQuartile.toFixed(2)} and ${upperQuartile.toFixed(2)})`,
    "",
  );
}
