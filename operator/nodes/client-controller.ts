/** This controller keeps an AeroClient for each node on each link that it belongs to. Its keys are `link/node`. */
import { isDeepStrictEqual } from "node:util";
import {
  AERO_CLIENTS,
  AERO_LEASES,
  AERO_LINKS,
  type AeroClient,
  type AeroLease,
  type AeroLink,
  NODES,
  type Node,
} from "../../api/kinds.ts";
import { clientName, LINK_SECRETS } from "../../api/names.ts";
import { isTerminating } from "../../api/object.ts";
import type { Controller } from "../../process/controller.ts";
import { isPodLease } from "../prefixes/usage.ts";
import { affects, type Context, LEASE_BATCH_MS, ownershipOf } from "../reconcile/context.ts";
import { hasOwnership, isManaged } from "../reconcile/ownership.ts";
import { publicAddresses, underlayAddresses } from "./addresses.ts";
import { planEncryptedSecret } from "./encrypted-secret.ts";
import { isSelected } from "./selection.ts";

export function clientController(context: Context): Controller {
  const controller = context.newController({
    name: "client",
    concurrency: 8,
    reconcile: (key) => {
      const slash = key.indexOf("/");
      return reconcile(context, key.slice(0, slash), key.slice(slash + 1));
    },
  });
  subscribe(context, controller);
  return controller;
}

function subscribe({ cluster }: Context, controller: Controller): void {
  cluster.links.onChange((change) => {
    const facts = (link: AeroLink): unknown[] => [
      link.spec.nodeSelector,
      link.spec.underlayFamily,
      link.spec.encapsulation.secretKey,
      isTerminating(link),
      infraNodeNames(link),
    ];
    if (!affects(change, facts)) return;
    for (const { metadata } of cluster.nodes.values())
      controller.wake(`${change.object.metadata.name}/${metadata.name}`);
  });
  cluster.nodes.onChange((change) => {
    if (!affects(change, ({ metadata, status }) => [metadata.labels, metadata.annotations, status])) return;
    for (const { metadata } of cluster.links.values())
      controller.wake(`${metadata.name}/${change.object.metadata.name}`);
  });
  const wakeClient = ({ spec }: AeroClient): void => {
    if (spec.node) controller.wake(`${spec.link}/${spec.node}`);
  };
  cluster.onSharingChange(() => cluster.clients.values().forEach(wakeClient));
  cluster.linkSecrets.onChange(() => cluster.clients.values().forEach(wakeClient));
  cluster.clients.onChange(({ object }) => wakeClient(object));
  cluster.leases.onChange(({ object: { spec } }) =>
    controller.wakeAfter(`${spec.link}/${spec.client}`, LEASE_BATCH_MS),
  );
}

function infraNodeNames({ status }: AeroLink): string[] {
  return [...(status?.servers ?? []), ...(status?.relays ?? [])].map(({ node }) => node);
}

/**
 * A node that is no longer selected stays on the link until its last pod there has gone, and its Server and
 * Relay too. They need the node's agent: pods reach the outside from a Relay through that node's Client.
 */
function belongs(link: AeroLink, node: Node, nodeLeases: readonly AeroLease[]): boolean {
  return (
    isSelected(node, link) ||
    infraNodeNames(link).includes(node.metadata.name) ||
    nodeLeases.some((lease) => isPodLease(lease) && lease.spec.link === link.metadata.name)
  );
}

async function reconcile(context: Context, linkName: string, nodeName: string): Promise<void> {
  const { cluster } = context;
  const link = cluster.links.get(linkName);
  const node = cluster.nodes.get(nodeName);
  const present = cluster.clients.get(clientName(nodeName, linkName));
  // Its deletion must run its course. A node that still belongs is then enrolled anew.
  if (present && isTerminating(present)) return;
  if (link && node && belongs(link, node, cluster.leasesByNode.get(nodeName)))
    await ensure(context, link, node, present);
  else if (present && isManaged(present)) await removeIfUnwanted(context, present, nodeName);
}

async function ensure(
  context: Context,
  link: AeroLink,
  node: Node,
  present: AeroClient | undefined,
): Promise<void> {
  const ownership = ownershipOf(context, link);
  const secrets = context.cluster.linkSecrets.get({
    name: LINK_SECRETS,
    namespace: context.config.namespace,
  });
  const spec = {
    link: link.metadata.name,
    node: node.metadata.name,
    addresses: underlayAddresses(node, link, context.cluster.sharedAddresses),
    publicAddresses: publicAddresses(node, link, context.cluster.sharedAddresses),
    encryptedSecret: await planEncryptedSecret(link, present, secrets),
  };
  const current =
    present &&
    isDeepStrictEqual(present.spec.addresses, spec.addresses) &&
    isDeepStrictEqual(present.spec.publicAddresses, spec.publicAddresses) &&
    present.spec.encryptedSecret === spec.encryptedSecret &&
    hasOwnership(present, ownership);
  if (current) return;
  await context.api.apply(AERO_CLIENTS, {
    metadata: { name: clientName(spec.node, spec.link), ...ownership },
    spec,
  });
}

/** Deleting an AeroClient makes the agent leave the link, so the decision is checked by live reads first. */
async function removeIfUnwanted(
  { api, log }: Context,
  { metadata, spec }: AeroClient,
  nodeName: string,
): Promise<void> {
  const [link, node] = await Promise.all([api.get(AERO_LINKS, spec.link), api.get(NODES, nodeName)]);
  if (link && node) {
    const leases = await api.list(AERO_LEASES, { fieldSelector: `spec.client=${node.metadata.name}` });
    if (belongs(link, node, leases)) return;
  }
  if (await api.delete(AERO_CLIENTS, metadata, { uid: metadata.uid }))
    log.info({ link: spec.link, node: nodeName }, "removed a node from a link");
}
