/**
 * This controller writes the status of each host's AeroClient. A host cannot reach the API server, so it is
 * judged by its leases.
 */

import { AERO_CLIENTS, type AeroClient } from "../../api/kinds.ts";
import { isTerminating } from "../../api/object.ts";
import { nextCondition, READY, unmet, type Verdict } from "../../kube/resources/conditions.ts";
import { isReserved } from "../../kube/resources/reserve.ts";
import { encryptionMode } from "../../kube/settings/encryption.ts";
import { clearTextRefusal, enrolledName, hostNameOf } from "../../kube/settings/hosts.ts";
import { covers, formatPrefix, overlaps, parsePrefix } from "../../link/wire/ip/address.ts";
import type { Controller } from "../../process/controller.ts";
import type { Cluster } from "../cluster.ts";
import { affects, type Context, LEASE_BATCH_MS } from "../reconcile/context.ts";
import { missingLink, writeStatus } from "../reconcile/status.ts";

export function hostController(context: Context): Controller {
  const controller = context.newController({ name: "host", concurrency: 4, reconcile });
  const { clients, leases, links } = context.cluster;
  clients.onChange(({ object }) => object.spec.node ?? controller.wake(object.metadata.name));
  leases.onChange(({ object }) => {
    const name = hostNameOf(object.spec.client);
    if (name !== undefined) controller.wakeAfter(name, LEASE_BATCH_MS);
  });
  links.onChange((change) => {
    if (!affects(change, (link) => [encryptionMode(link), link.status?.prefixes])) return;
    for (const { metadata, spec } of clients.values()) if (!spec.node) controller.wake(metadata.name);
  });

  async function reconcile(name: string): Promise<void> {
    const client = clients.get(name);
    if (!client || client.spec.node || isTerminating(client)) return;
    const conditions = [nextCondition(client, READY, judgeHost(context.cluster, client))];
    const status = { observedGeneration: client.metadata.generation, conditions };
    await writeStatus(context, AERO_CLIENTS, client, status);
  }

  return controller;
}

function judgeHost(cluster: Cluster, client: AeroClient): Verdict {
  const { link: linkName, prefixes = [] } = client.spec;
  const link = cluster.links.get(linkName);
  if (!link) return missingLink(linkName);
  const refusal = clearTextRefusal(client, encryptionMode(link));
  if (refusal) return unmet("UnencryptedNotAllowed", refusal);
  const held = cluster.leasesByNode.get(enrolledName(client)).map(({ spec }) => spec.prefix);
  for (const prefix of prefixes.map(parsePrefix).filter((it) => !held.includes(formatPrefix(it)))) {
    const text = formatPrefix(prefix);
    const rival = cluster.leasesByLink
      .get(linkName)
      .find(({ spec }) => !isReserved(spec) && overlaps(parsePrefix(spec.prefix), prefix));
    if (rival) return unmet("PrefixInUse", `${text} overlaps AeroLease ${rival.metadata.name}`);
    if (!link.status?.prefixes?.some((range) => covers(parsePrefix(range), prefix)))
      return unmet("OutsideLink", `${text} is in no AeroPrefix of AeroLink "${linkName}"`);
    return unmet("NotReserved", `No Server has reserved ${text} yet; a Server's log says why`);
  }
  if (held.length === 0) return unmet("NotJoined", "The host has yet to run `aeroctl join`");
  return { ok: true, reason: "Delegated", message: `The host has ${held.sort().join(" and ")}` };
}
