/**
 * This file makes a cluster look large to those who only read its API. Each further node is a copy of a real one's
 * Node, AeroClient and agent pod, and has running pods with leases. None of them exists, or has an address.
 */
import { AERO_CLIENTS, AERO_LEASES, NAMESPACES, NODES, PODS, SERVICE_ACCOUNTS } from "../../api/kinds.ts";
import { clientName, DEFAULT_LINK, LABELS, leaseName } from "../../api/names.ts";
import type { ApiObject, Draft, Kind, MergePatch } from "../../api/object.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { formatPrefix, parsePrefix } from "../../link/wire/ip/address.ts";
import { inParallel } from "../../process/wait.ts";
import { TOOLS_IMAGE } from "../images/lab-images.ts";
import { NAMESPACE } from "../install.ts";

export const PODS_PER_NODE = 50;
const NAMESPACE_COUNT = 100;
const CALLS_AT_ONCE = 32;
/** No Server has this link, so none routes its leases. */
const LEASES = { link: "large", range: parsePrefix("fd7e::/32") };

const tenantName = (index: number): string => `tenant-${index % NAMESPACE_COUNT}`;
const upTo = (count: number): number[] => Array.from({ length: count }, (_, index) => index);

/** The cluster's controllers and the operator must have been stopped, or they would remove it all. */
export async function addCopiesOfNode(api: ApiClient, original: string, count: number): Promise<void> {
  const node = await api.get(NODES, original);
  const client = await api.get(AERO_CLIENTS, clientName(original, DEFAULT_LINK));
  const [agent] = await api.list(PODS, {
    namespace: NAMESPACE,
    labelSelector: `${LABELS.component}=agent`,
    fieldSelector: `spec.nodeName=${original}`,
  });
  if (!node || !client || !agent?.spec) throw new Error(`node ${original} has no agent on the default link`);
  const { spec: agentSpec } = agent;

  await inParallel(upTo(NAMESPACE_COUNT).map(tenantName), CALLS_AT_ONCE, async (namespace) => {
    await api.create(NAMESPACES, { metadata: { name: namespace } });
    await api.create(SERVICE_ACCOUNTS, { metadata: { namespace, name: "default" } });
  });
  await inParallel(upTo(count), CALLS_AT_ONCE, async (number) => {
    const name = `copy-${number}`;
    const status = { ...node.status, addresses: [] };
    await api.create(NODES, { metadata: { name, labels: node.metadata.labels }, status });
    const spec = { link: DEFAULT_LINK, node: name, addresses: client.spec.addresses };
    await createWithStatus(
      api,
      AERO_CLIENTS,
      { metadata: { name: clientName(name, DEFAULT_LINK) }, spec },
      client,
    );
    const metadata = { namespace: NAMESPACE, name: `agent-${name}`, labels: agent.metadata.labels };
    await createWithStatus(api, PODS, { metadata, spec: { ...agentSpec, nodeName: name } }, agent);
    for (const seat of upTo(PODS_PER_NODE)) await addPod(api, name, number * PODS_PER_NODE + seat);
  });
}

async function addPod(api: ApiClient, nodeName: string, index: number): Promise<void> {
  const [namespace, name] = [tenantName(index), `pod-${index}`];
  const containers = [{ name: "tools", image: TOOLS_IMAGE }];
  const draft = {
    metadata: { namespace, name },
    spec: { nodeName, automountServiceAccountToken: false, containers },
  };
  const { uid } = (await createWithStatus(api, PODS, draft, { status: { phase: "Running" } })).metadata;
  const prefix = { address: LEASES.range.address + (BigInt(index) << 64n), length: 64 };
  await api.create(AERO_LEASES, {
    metadata: { name: leaseName(prefix) },
    spec: {
      link: LEASES.link,
      prefix: formatPrefix(prefix),
      client: nodeName,
      holder: uid.replaceAll("-", ""),
      generation: 1,
      pod: { namespace, name, uid },
    },
  });
}

async function createWithStatus<T extends ApiObject>(
  api: ApiClient,
  kind: Kind<T>,
  draft: Draft<NoInfer<T>>,
  { status }: { readonly status?: object },
): Promise<T> {
  const { metadata } = await api.create(kind, draft);
  const patch: object = { status };
  return api.patch(kind, metadata, patch as MergePatch<T> & object, "status");
}
