/** Wire mode across a router that drops pods' addresses, as in a cloud. Every pod network needs a tunnel there. */
import { UnderlayRig } from "../../fixtures/underlays.ts";
import type { Sandbox } from "../../machine/sandbox.ts";
import { type Route, tcpThroughput, warmUp } from "../../probes/traffic.ts";
import { startUntil } from "../../support/run.ts";
import type { BenchCase, Figure } from "../case.ts";
import { compareOpenAndGuarded, type Plan } from "../compare.ts";
import { FULL_UDP_THROUGHPUT, PARALLEL_THROUGHPUT, RUN_SECONDS, TCP_THROUGHPUT } from "../measure.ts";
import { withNetworks } from "../networks.ts";

const PLAN: Plan = new Map([
  [TCP_THROUGHPUT, { vxlan: "≥ 1.2" }],
  [PARALLEL_THROUGHPUT, { vxlan: "≥ 1.2" }],
  [FULL_UDP_THROUGHPUT, { vxlan: "" }],
]);
const FLOWS = 32;
const MAX_CAPTURED = 50_000;

export const benchCase: BenchCase = {
  summary: "wire mode across a router that drops pods' addresses, against VXLAN",
  needs: { underlayFamily: "dual" },
  async run(lab, rounds) {
    await using rig = new UnderlayRig(lab);
    await rig.wireMode("eth0");
    return await withNetworks(lab, async (networks) => {
      const [sender, receiver] = networks.nodes;
      await rig.route(sender.name, receiver.name);
      const figures: Figure[] = [];
      for (const [family, { aerolink, vxlan }] of networks.direct) {
        for (const route of [aerolink, vxlan]) await warmUp(route);
        const samples = [await countSourcePorts(sender, aerolink)];
        figures.push({
          name: `Outer source ports of ${FLOWS} flows, IPv${family}`,
          unit: "ports",
          samples,
          target: "≥ 24",
        });
      }
      const plans = { open: PLAN, guarded: PLAN };
      return [...figures, ...(await compareOpenAndGuarded(networks, "across a router", plans, rounds))];
    });
  },
};

/** Of the large UDP datagrams that the node sends, which leaves out control messages. */
async function countSourcePorts(node: Sandbox, route: Route): Promise<number> {
  const tcpdump = await startUntil(
    node.inNetwork([
      ...["tcpdump", "-nqtl", "--interface=eth0", "--direction=out", "--snapshot-length=96"],
      ...["--immediate-mode", "--buffer-size=32768", "-c", `${MAX_CAPTURED}`, "udp and greater 1200"],
    ]),
    /listening on/,
  );
  try {
    await tcpThroughput(route, RUN_SECONDS, FLOWS);
    const { stdout } = await tcpdump.stop();
    return new Set(stdout.match(/\.\d+(?= > )/g)).size;
  } finally {
    await tcpdump.stop();
  }
}
