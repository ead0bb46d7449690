/**
 * This controller deletes the AeroLeases that nobody released, as when a node lost power or a pod was deleted by
 * force.
 */

import { AERO_CLAIMS, AERO_CLIENTS, AERO_LINKS, type AeroLease, NODES, PODS } from "../../api/kinds.ts";
import { keyOf } from "../../api/object.ts";
import { isReserved } from "../../kube/resources/reserve.ts";
import { enrolledName, hostNameOf, resourceName } from "../../kube/settings/hosts.ts";
import type { Controller } from "../../process/controller.ts";
import type { Cluster } from "../cluster.ts";
import { isPodLease } from "../prefixes/usage.ts";
import { affects, type Context } from "../reconcile/context.ts";
import { type Holders, whyGarbage } from "./garbage.ts";
import { release } from "./release.ts";

/** This delay lets the agent release the lease itself, and lets a container stop using it. */
const GRACE_MS = 5_000;

export function leaseController(context: Context): Controller {
  const controller = context.newController({
    name: "lease",
    concurrency: 8,
    reconcile: (name) => reconcile(context, name),
  });
  const { cluster } = context;
  const review = (leases: readonly AeroLease[]): void => {
    for (const lease of leases)
      if (isSuspect(cluster, lease)) controller.wakeAfter(lease.metadata.name, GRACE_MS);
  };
  cluster.leases.onChange(({ type, object }) => type !== "deleted" && review([object]));
  cluster.pods.onChange(({ object }) => review(cluster.leasesByPod.get(keyOf(object.metadata))));
  cluster.nodes.onChange(({ object }) => review(cluster.leasesByNode.get(object.metadata.name)));
  cluster.clients.onChange(
    ({ type, object }) =>
      (type === "deleted" || !object.spec.node) && review(cluster.leasesByNode.get(enrolledName(object))),
  );
  cluster.links.onChange(
    (change) =>
      affects(change, ({ status }) => status?.prefixes) &&
      review(cluster.leasesByLink.get(change.object.metadata.name)),
  );
  cluster.claims.onChange(
    ({ type, object }) => type === "deleted" && review(cluster.leasesByClaim.get(object.metadata.uid)),
  );
  return controller;
}

function isSuspect(cluster: Cluster, lease: AeroLease): boolean {
  const { link, client, pod, claim } = lease.spec;
  const holders = {
    node: cluster.nodes.get(client),
    pod: pod && cluster.pods.get(pod),
    link: cluster.links.get(link),
    claim: claim && cluster.claims.get(claim),
    client: cluster.clients.get(resourceName(client, link)),
  };
  return whyGarbage(lease, holders) !== undefined;
}

async function reconcile(context: Context, name: string): Promise<void> {
  const { api, cluster, metrics, log } = context;
  const lease = cluster.leases.get(name);
  if (!lease || !isSuspect(cluster, lease)) return;
  // Each cache lags by its own amount: a new pod's lease can be seen before the pod is.
  const reason = whyGarbage(lease, await readHolders(context, lease));
  if (!reason || !(await release(api, lease))) return;
  metrics.leasesCollected.inc({ holder: lease.spec.claim ? "claim" : isPodLease(lease) ? "pod" : "node" });
  log.info({ ...lease.spec, reason }, "collected a lease");
}

async function readHolders({ api }: Context, { spec }: AeroLease): Promise<Holders> {
  if (spec.claim) return { claim: await api.get(AERO_CLAIMS, spec.claim) };
  const user = isReserved(spec) ? undefined : spec.pod;
  const [node, pod, link, client] = await Promise.all([
    hostNameOf(spec.client) === undefined ? api.get(NODES, spec.client) : undefined,
    user && api.get(PODS, user),
    user ? undefined : api.get(AERO_LINKS, spec.link),
    user ? undefined : api.get(AERO_CLIENTS, resourceName(spec.client, spec.link)),
  ]);
  return { node, pod, link, client };
}
