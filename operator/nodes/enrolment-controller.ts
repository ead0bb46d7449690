/**
 * This controller keeps a finalizer on each AeroClient until its link lists it as revoked, so that an operator
 * that was down misses no deletion.
 */

import { AERO_CLIENTS } from "../../api/kinds.ts";
import { isTerminating } from "../../api/object.ts";
import { ignoreNotFound } from "../../kube/client/errors.ts";
import { enrolmentOf } from "../../kube/settings/trust.ts";
import type { Controller } from "../../process/controller.ts";
import { affects, type Context } from "../reconcile/context.ts";
import { setFinalizer } from "../reconcile/finalizer.ts";

export function enrolmentController(context: Context): Controller {
  const controller = context.newController({
    name: "enrolment",
    concurrency: 8,
    reconcile: (name) => reconcile(context, name),
  });
  const { clients, links } = context.cluster;
  clients.onChange(({ object }) => controller.wake(object.metadata.name));
  links.onChange((change) => {
    if (!affects(change, ({ status }) => status?.revoked)) return;
    for (const { metadata } of clients.values().filter(isTerminating)) controller.wake(metadata.name);
  });
  return controller;
}

async function reconcile({ api, cluster }: Context, name: string): Promise<void> {
  const client = cluster.clients.get(name);
  // One that never had a key has no neighbor that could have been told of it.
  if (!client || (client.spec.publicKey === undefined && !isTerminating(client))) return;
  const link = cluster.links.get(client.spec.link);
  const done = isTerminating(client) && (!link || link.status?.revoked?.includes(enrolmentOf(client)));
  await setFinalizer(api, AERO_CLIENTS, client, !done).catch(ignoreNotFound);
}
