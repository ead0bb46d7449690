/** Traffic as production has it: through a ClusterIP, under default deny at both ends. VXLAN has the Service only. */
import type { BenchCase } from "../case.ts";
import { compareOpenAndGuarded, type Plan } from "../compare.ts";
import { CONNECTION_RATE, PACKET_RATE, REQUEST_TIME, TCP_THROUGHPUT } from "../measure.ts";
import { withNetworks } from "../networks.ts";

const GUARDED: Plan = new Map([
  [TCP_THROUGHPUT, { vxlan: "≥ 2" }],
  [PACKET_RATE, { vxlan: "≥ 1.5" }],
  [REQUEST_TIME, { vxlan: "≤ 0.6" }],
  [CONNECTION_RATE, { vxlan: "≥ 1" }],
]);

export const benchCase: BenchCase = {
  summary: "through a ClusterIP and under default deny, against VXLAN through the same Service",
  needs: { underlayFamily: "dual" },
  run: (lab, rounds) =>
    withNetworks(lab, (networks) =>
      compareOpenAndGuarded(networks, "offloads", { open: new Map(), guarded: GUARDED }, rounds),
    ),
};
