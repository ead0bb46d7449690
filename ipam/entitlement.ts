/** These functions decide which pools a lease's owner may draw on, and whether its pod still needs the lease. */
import { NAMESPACES, type Pod } from "../api/kinds.ts";
import { hasUid } from "../api/object.ts";
import type { ApiClient } from "../kube/client/client.ts";
import { hasFinished } from "../kube/resources/pods.ts";
import type { PodIdentity } from "../link/protocol/model.ts";
import type { Pool, Tenant } from "./pools.ts";

/** An entitlement is the link's pools, with the namespace that decides which of them serve the owner. */
export interface Entitlement {
  readonly pools: readonly Pool[];
  readonly tenant: Tenant;
}

/** The namespace's labels are read only if some pool selects by them. */
export async function entitlementIn(
  api: ApiClient,
  name: string,
  pools: readonly Pool[],
): Promise<Entitlement> {
  const namespace = pools.some(({ selector }) => selector) ? await api.get(NAMESPACES, name) : undefined;
  return { pools, tenant: { name, labels: namespace?.metadata.labels } };
}

/** Says why the pod that a lease names has no use for it on that node. Returns nothing if it runs there. */
export function whyPodCannotHold(
  pod: Pod | undefined,
  identity: PodIdentity,
  node: string,
): string | undefined {
  const subject = `pod ${identity.namespace}/${identity.name}`;
  if (!pod) return `${subject} does not exist`;
  if (!hasUid(pod, identity.uid)) {
    return `${subject} has been replaced: its uid is now ${pod.metadata.uid}`;
  }
  if (pod.spec?.nodeName !== node) return `${subject} is not scheduled on node ${node}`;
  if (hasFinished(pod)) return `${subject} has finished`;
  return undefined;
}
