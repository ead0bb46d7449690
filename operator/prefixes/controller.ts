/**
 * This controller accepts or refuses each AeroPrefix, and reports how full it is. A deleted one stays until its
 * last pod has gone.
 */

import { AERO_PREFIXES, type AeroLease, type AeroPrefix, type Pod } from "../../api/kinds.ts";
import { isTerminating, keyOf } from "../../api/object.ts";
import { ACCEPTED, findCondition, READY } from "../../kube/resources/conditions.ts";
import type { Controller } from "../../process/controller.ts";
import { Drain } from "../leases/drain.ts";
import { affects, type Context, LEASE_BATCH_MS, wakeEach } from "../reconcile/context.ts";
import { hasFinalizer, setFinalizer } from "../reconcile/finalizer.ts";
import { writeStatus } from "../reconcile/status.ts";
import {
  type AcceptanceInputs,
  findConflict,
  isAccepted,
  judgeAcceptance,
  reservedRanges,
} from "./acceptance.ts";
import { isOnOtherNetwork, judgeOtherPods, OVERLAPS_PODS } from "./other-pods.ts";
import { CONFLICT, FULL, planPrefixStatus } from "./status.ts";
import { isPodLease, leasesWithin } from "./usage.ts";

export function prefixController(context: Context): Controller {
  const controller: Controller = context.newController({
    name: "prefix",
    // One at a time, so that two that overlap cannot both be accepted.
    concurrency: 1,
    reconcile: (name) => reconcile(context, drain, name),
  });
  const drain = new Drain(context.api, controller);
  context.cluster.prefixes.onChange(({ type, object }) => type === "deleted" && drain.forget(object));
  subscribe(context, controller);
  return controller;
}

function subscribe({ cluster }: Context, controller: Controller): void {
  const wakeAll = (): void => wakeEach(controller, cluster.prefixes);
  cluster.prefixes.onChange((change) => {
    const { name } = change.object.metadata;
    if (affects(change, isAccepted)) wakeAll();
    else if (affects(change, ({ metadata }) => [metadata.generation, metadata.finalizers]))
      controller.wake(name);
    // Our own write of the counts comes back here, and must not start the next one at once.
    else controller.wakeAfter(name, LEASE_BATCH_MS);
  });
  cluster.links.onChange((change) => affects(change, isTerminating) && wakeAll());
  cluster.nodes.onChange((change) => affects(change, ({ status }) => status) && wakeAll());
  cluster.serviceCidrs.onChange(wakeAll);
  cluster.pods.onChange(() => {
    for (const prefix of cluster.prefixes.values()) {
      if (findCondition(prefix, ACCEPTED)?.reason === OVERLAPS_PODS)
        controller.wakeAfter(prefix.metadata.name, LEASE_BATCH_MS);
    }
  });
  cluster.leases.onChange(({ object }) => {
    for (const { metadata, spec } of cluster.prefixes.values()) {
      if (spec.link === object.spec.link) controller.wakeAfter(metadata.name, LEASE_BATCH_MS);
    }
  });
}

async function reconcile(context: Context, drain: Drain, name: string): Promise<void> {
  const { api, cluster } = context;
  const cached = cluster.prefixes.get(name);
  if (!cached) return;
  // The finalizer comes before acceptance, so no lease is ever made in a range that could just vanish.
  const prefix = await setFinalizer(api, AERO_PREFIXES, cached, true);

  const leasesOf = (some: AeroPrefix): AeroLease[] =>
    leasesWithin(some, cluster.leasesByLink.get(some.spec.link));
  const inputs: AcceptanceInputs = {
    reserved: reservedRanges(cluster.nodes.values(), cluster.serviceCidrs.values()),
    hasLink: (link) => cluster.links.get(link) !== undefined,
    hasPods: (some) => leasesOf(some).some(isPodLease),
    otherPodsFault: (some) => {
      const hasLease = ({ metadata }: Pod): boolean => cluster.leasesByPod.get(keyOf(metadata)).length > 0;
      const others = cluster.pods.values().filter((pod) => isOnOtherNetwork(pod, hasLease(pod)));
      return judgeOtherPods(some, [...cluster.prefixes.values()], [...others]);
    },
  };

  if (isTerminating(prefix) && hasFinalizer(prefix)) {
    // The leases within a refused range belong to the prefix that it lost to.
    const free =
      !isAccepted(prefix) ||
      (!inputs.hasPods(prefix) &&
        (await drain.finish(prefix, prefix.spec.link, (leases) => leasesWithin(prefix, leases))));
    if (free) {
      await setFinalizer(api, AERO_PREFIXES, prefix, false);
      return;
    }
  }

  let acceptance = judgeAcceptance(prefix, [...cluster.prefixes.values()], inputs);
  // The cache may not yet show a range that we have just accepted.
  if (acceptance.ok && !isAccepted(prefix))
    acceptance = judgeAcceptance(prefix, await api.list(AERO_PREFIXES), inputs);

  const status = planPrefixStatus(prefix, {
    acceptance,
    link: cluster.links.get(prefix.spec.link),
    conflict: findConflict(prefix, inputs.reserved),
    leases: leasesOf(prefix),
  });
  await writeStatus(context, AERO_PREFIXES, prefix, status, {
    [READY]: "False",
    [FULL]: "True",
    [CONFLICT]: "True",
  });
}
