/**
 * This controller decides which ranges each AeroPeer gets, and writes its conditions. AeroPeers have no
 * finalizer, so deleting one never waits.
 */

import { AERO_PEERS, type AeroPeer } from "../../api/kinds.ts";
import { isInvalid } from "../../kube/client/errors.ts";
import { PREFIXES_ACCEPTED, READY } from "../../kube/resources/conditions.ts";
import type { Controller } from "../../process/controller.ts";
import { reservedRanges } from "../prefixes/acceptance.ts";
import type { Context } from "../reconcile/context.ts";
import { writeStatus } from "../reconcile/status.ts";
import { type PeerInputs, type PeerPlan, planPeers } from "./cluster-status.ts";
import { ownRanges } from "./ranges.ts";
import { dropLapsedReports, ReportWatch, reportsController } from "./relay-reports.ts";
import { planRouters } from "./router-status.ts";
import { syncAdmission } from "./saved-admission.ts";

export function peerController(context: Context): Controller {
  const reports = new ReportWatch();
  return reportsController(context, "peer", context.cluster.peers, () => reconcile(context, reports));
}

async function reconcile(context: Context, reports: ReportWatch): Promise<void> {
  const { cluster } = context;
  const peers = await Promise.all(cluster.peers.values().map((peer) => syncAdmission(context, peer)));
  reports.look(peers, performance.now());
  const inputs: PeerInputs = {
    reserved: [
      ...ownRanges(cluster.prefixes.values(), cluster.links.values()),
      ...reservedRanges(cluster.nodes.values(), cluster.serviceCidrs.values()),
    ],
    now: new Date(),
    link: (name) => cluster.links.get(name),
    reports: (peer) => reports.recent(peer),
  };
  const { routers = [], clusters = [] } = Object.groupBy(peers, ({ spec }) =>
    spec.router ? "routers" : "clusters",
  );
  const plans = planPeers(clusters, inputs);
  await Promise.all(
    [...plans, ...planRouters(routers, plans, inputs)].map(([peer, plan]) =>
      applyPlan(context, peer, plan, reports),
    ),
  );
}

async function applyPlan(
  context: Context,
  peer: AeroPeer,
  plan: PeerPlan,
  reports: ReportWatch,
): Promise<void> {
  const { admission: _, remote, relays: __, ...ours } = peer.status ?? {};
  if (remote && !peer.spec.acceptPrefixes) return fillInRanges(context, peer, remote.prefixes);
  const announced = { [READY]: "False", [PREFIXES_ACCEPTED]: "False" } as const;
  await writeStatus(context, AERO_PEERS, { ...peer, status: ours }, plan, announced);

  await dropLapsedReports(context, AERO_PEERS, peer, reports);
}

/** An invitation that lists no ranges takes those that the invited cluster first offers, and no later ones. */
async function fillInRanges({ api, log }: Context, { metadata }: AeroPeer, offered: string[]): Promise<void> {
  const { resourceVersion } = metadata;
  const write = (acceptPrefixes: string[]): Promise<AeroPeer> =>
    api.patch(AERO_PEERS, metadata, { metadata: { resourceVersion }, spec: { acceptPrefixes } });
  try {
    await write(offered);
  } catch (error) {
    if (!isInvalid(error)) throw error;
    log.warn({ peer: metadata.name, cause: error.message }, "the invited cluster offers an unusable range");
    await write([]);
  }
}
