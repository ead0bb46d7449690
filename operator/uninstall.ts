import { crdName } from "../api/crd/crd.ts";
import {
  AERO_CLAIMS,
  AERO_CLIENTS,
  AERO_LINKS,
  AERO_PREFIXES,
  CRDS,
  DAEMON_SETS,
  DEPLOYMENTS,
  DISRUPTION_BUDGETS,
} from "../api/kinds.ts";
import type { ApiObject } from "../api/object.ts";
import type { ApiClient } from "../kube/client/client.ts";
import { ignoreNotFound } from "../kube/client/errors.ts";
import { DEFAULTS_ANNOTATION } from "./defaults/controller.ts";
import { accessObjects, SHARED_ACCESS_OBJECTS } from "./links/workloads/access.ts";
import { setFinalizer } from "./reconcile/finalizer.ts";
import { MANAGED } from "./reconcile/ownership.ts";

/**
 * Runs after `helm uninstall`, and removes what Helm does not know of: the Servers and Relays with their
 * accounts, the WireGuard pods, and the finalizers that nothing would now remove. Links, keys, prefixes and leases
 * stay, so that a new install takes running pods over with their addresses.
 */
export async function uninstall(api: ApiClient, namespace: string): Promise<void> {
  for (const kind of [DEPLOYMENTS, DISRUPTION_BUDGETS, DAEMON_SETS]) {
    for (const { metadata } of await api.list<ApiObject>(kind, { namespace, labelSelector: MANAGED })) {
      await api.delete(kind, metadata);
    }
  }
  // The user may have deleted the CRDs first, and the garbage collector then takes the accounts.
  const links = (await api.list(AERO_LINKS).catch(ignoreNotFound)) ?? [];
  const access = links.flatMap(({ metadata }) => accessObjects({ link: metadata.name, namespace }));
  for (const [kind, ref] of [...access, ...SHARED_ACCESS_OBJECTS]) await api.delete(kind, ref);
  for (const kind of [AERO_LINKS, AERO_PREFIXES, AERO_CLIENTS, AERO_CLAIMS]) {
    const objects = await api.list<ApiObject>(kind).catch(ignoreNotFound);
    for (const object of objects ?? [])
      await setFinalizer<ApiObject>(api, kind, object, false).catch(ignoreNotFound);
  }
  const annotations = { [DEFAULTS_ANNOTATION]: null };
  await api.patch(CRDS, crdName(AERO_LINKS), { metadata: { annotations } }).catch(ignoreNotFound);
}
