/** TCP between pods with the largest MTU, over the smallest underlay, against pods whose MTU fits it. */
import { IP_HEADER_BYTES } from "../../../link/wire/ip/ip.ts";
import { UDP_HEADER_BYTES } from "../../../link/wire/ip/udp.ts";
import { type RunningPod, Workspace } from "../../fixtures/pods.ts";
import { UnderlayRig } from "../../fixtures/underlays.ts";
import type { Lab } from "../../lab.ts";
import { ipBatch } from "../../machine/network.ts";
import { type Route, warmUp } from "../../probes/traffic.ts";
import { type BenchCase, type Figure, interleave } from "../case.ts";
import { TCP_THROUGHPUT } from "../measure.ts";

const POD_MTU = 9180;
const UNDERLAY_MTU = 1280;

export const benchCase: BenchCase = {
  summary: "TCP with pod MTU 9180 over a 1280 underlay that drops all ICMP",
  needs: {},

  async run(lab: Lab, rounds: number): Promise<Figure[]> {
    await using rig = new UnderlayRig(lab);
    await rig.dropIcmp("eth0");
    await rig.setMtu("eth0", UNDERLAY_MTU);
    await rig.editLink({ mtu: POD_MTU });
    const [near, far] = rig.cluster.nodes.slice(-2);
    const workspace = await Workspace.createUnique(rig.cluster, "bench");
    try {
      const pods = await workspace.startPods([
        { name: "large-sender", node: near },
        { name: "large-receiver", node: far },
        { name: "small-sender", node: near },
        { name: "small-receiver", node: far },
      ]);
      const [large, small] = [await routeOf(pods[0], pods[1]), await routeOf(pods[2], pods[3])];
      // No link may have an MTU this small, and IPv6 does not run on it.
      const fits = UNDERLAY_MTU - IP_HEADER_BYTES[lab.topology.nodeFamilies[0]] - UDP_HEADER_BYTES;
      for (const place of [small.from, small.to]) await ipBatch(place, [`link set eth0 mtu ${fits}`]);
      for (const route of [large, small]) await warmUp(route);
      const samples = await interleave(rounds, {
        large: () => TCP_THROUGHPUT.take(large),
        small: () => TCP_THROUGHPUT.take(small),
      });
      const baseline = { name: `pod MTU ${fits}`, samples: samples.small };
      const name = `TCP throughput, pod MTU ${POD_MTU} over ${UNDERLAY_MTU}`;
      return [{ name, unit: TCP_THROUGHPUT.unit, samples: samples.large, baseline, target: "≥ 0.9" }];
    } finally {
      await workspace.remove();
    }
  },
};

async function routeOf(sender: RunningPod, receiver: RunningPod): Promise<Route> {
  return { from: await sender.network(), to: await receiver.network(), address: receiver.address(4) };
}
