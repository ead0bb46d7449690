/**
 * This controller decides which AeroTunnels may run, and writes their status. They have no finalizer, so
 * deleting one never waits.
 */

import { AERO_TUNNELS } from "../../api/kinds.ts";
import type { TunnelReport } from "../../api/resources/aero-tunnel.ts";
import { READY } from "../../kube/resources/conditions.ts";
import type { Controller } from "../../process/controller.ts";
import { ownRanges } from "../peers/ranges.ts";
import { dropLapsedReports, ReportWatch, reportsController } from "../peers/relay-reports.ts";
import { clusterRanges } from "../peers/router-status.ts";
import { reservedRanges } from "../prefixes/acceptance.ts";
import type { Context } from "../reconcile/context.ts";
import { writeStatus } from "../reconcile/status.ts";
import { planTunnels } from "./status.ts";

export function tunnelController(context: Context): Controller {
  const reports = new ReportWatch<TunnelReport>();
  return reportsController(context, "tunnel", context.cluster.tunnels, () => reconcile(context, reports));
}

async function reconcile(context: Context, reports: ReportWatch<TunnelReport>): Promise<void> {
  const { cluster } = context;
  const tunnels = [...cluster.tunnels.values()];
  reports.look(tunnels, performance.now());
  const clusters = [...cluster.peers.values()].filter(({ spec }) => !spec.router);
  const plans = planTunnels(tunnels, {
    reserved: [
      ...ownRanges(cluster.prefixes.values(), cluster.links.values()),
      ...reservedRanges(cluster.nodes.values(), cluster.serviceCidrs.values()),
      ...clusterRanges(new Map(clusters.map((peer) => [peer, peer.status ?? {}]))),
    ],
    links: [...cluster.links.values()],
    reports: (tunnel) => reports.recent(tunnel),
  });
  await Promise.all(
    plans.entries().map(async ([tunnel, plan]) => {
      const { relays: _, ...ours } = tunnel.status ?? {};
      await writeStatus(context, AERO_TUNNELS, { ...tunnel, status: ours }, plan, { [READY]: "False" });
      await dropLapsedReports(context, AERO_TUNNELS, tunnel, reports);
    }),
  );
}
