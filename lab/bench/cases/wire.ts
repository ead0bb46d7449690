/** Packets of the size that a real wire carries, between two nodes of one subnet. */
import { UnderlayRig } from "../../fixtures/underlays.ts";
import type { BenchCase } from "../case.ts";
import { compareOpenAndGuarded, type Plan } from "../compare.ts";
import { FULL_UDP_THROUGHPUT, PARALLEL_THROUGHPUT, type Targets, TCP_THROUGHPUT } from "../measure.ts";
import { withNetworks } from "../networks.ts";

const TCP: Targets = { vxlan: "≥ 1.4", routing: "≥ 0.95" };
const PLAN: Plan = new Map([
  [TCP_THROUGHPUT, TCP],
  [PARALLEL_THROUGHPUT, TCP],
  [FULL_UDP_THROUGHPUT, { vxlan: "≥ 1.4" }],
]);

export const benchCase: BenchCase = {
  summary: "wire mode on one subnet, against VXLAN and plain routing",
  needs: { underlayFamily: "dual" },
  async run(lab, rounds) {
    await using rig = new UnderlayRig(lab);
    await rig.wireMode("eth0");
    return await withNetworks(lab, (networks) =>
      compareOpenAndGuarded(networks, "wire mode", { open: PLAN, guarded: PLAN }, rounds),
    );
  },
};
