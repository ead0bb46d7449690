/** These functions keep each link's service accounts, their rights and their Secrets as access.ts plans them. */
import { isDeepStrictEqual } from "node:util";
import {
  CLUSTER_ROLE_BINDINGS,
  RBAC_ROLES,
  ROLE_BINDINGS,
  SECRETS,
  SERVICE_ACCOUNTS,
} from "../../../api/kinds.ts";
import { LABELS, TUNNEL_SECRETS } from "../../../api/names.ts";
import { type ApiObject, type Draft, type Kind, keyOf } from "../../../api/object.ts";
import type { WatchCache } from "../../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../../kube/client/client.ts";
import { keyEntries, keysSecretName, tunnelsSecretName } from "../../../kube/settings/link-keys.ts";
import type { PrivateKey } from "../../../link/trust/keys.ts";
import type { Controller } from "../../../process/controller.ts";
import { affects, type Context, linkCrdOf, wakeEach } from "../../reconcile/context.ts";
import { hasOwnership, type Ownership, sharedOwnership } from "../../reconcile/ownership.ts";
import { accessObjects, planAccount, planClusterBinding, tunnelEntries } from "./access.ts";
import { ROLES, type Role } from "./placement.ts";

/** Wakes a link when what was made for it changes, or what that is made from. */
export function watchAccess({ cluster }: Context, controller: Controller): void {
  for (const cache of cachesOf(cluster)) {
    cache.onChange(({ object }) => {
      const link = object.metadata.labels?.[LABELS.link];
      if (link) controller.wake(link);
    });
  }
  for (const cache of [cluster.tunnelSecrets, ...Object.values(cluster.clusterBindings)])
    cache.onChange(() => wakeEach(controller, cluster.links));
  cluster.tunnels.onChange(
    (change) => affects(change, ({ spec }) => spec.encapsulation) && controller.wake(change.object.spec.link),
  );
}

/** Returns the uid of the role's service account. */
export async function ensureAccess(
  context: Context,
  link: string,
  role: Role,
  keys: readonly PrivateKey[],
  ownership: Ownership,
): Promise<string> {
  const { api, cluster, config } = context;
  const { namespace } = config;
  await ensureSecret(context, keysSecretName(link), keyEntries(link, keys), ownership);
  if (role === "relay") {
    const secrets = cluster.tunnelSecrets.get({ name: TUNNEL_SECRETS, namespace });
    const entries = tunnelEntries(link, [...cluster.tunnels.values()], secrets);
    await ensureSecret(context, tunnelsSecretName(link), entries, ownership);
  }
  const { account, rules, binding } = planAccount({ link, namespace }, role, ownership);
  const { metadata } = await apply(api, SERVICE_ACCOUNTS, cluster.accounts, account);
  await apply(api, RBAC_ROLES, cluster.rbacRoles, rules);
  await apply(api, ROLE_BINDINGS, cluster.roleBindings, binding);
  await bind(context, role);
  return metadata.uid;
}

/** Whether anything that was made for the link is left. */
export function hasAccess({ cluster }: Context, link: string): boolean {
  return cachesOf(cluster).some((cache) =>
    cache.values().some(({ metadata }) => metadata.labels?.[LABELS.link] === link),
  );
}

export async function removeAccess(context: Context, link: string): Promise<void> {
  const { api, config } = context;
  for (const role of ROLES) await bind(context, role);
  for (const [kind, ref] of accessObjects({ link, namespace: config.namespace })) await api.delete(kind, ref);
}

function cachesOf(cluster: Context["cluster"]): Pick<WatchCache<ApiObject>, "onChange" | "values">[] {
  return [cluster.secrets, cluster.accounts, cluster.rbacRoles, cluster.roleBindings];
}

async function bind(context: Context, role: Role): Promise<void> {
  const { api, cluster, config } = context;
  const links = Array.from(cluster.links.values(), ({ metadata }) => metadata.name);
  const ownership = sharedOwnership(linkCrdOf(context));
  const binding = planClusterBinding(role, links, config.namespace, ownership);
  await apply(api, CLUSTER_ROLE_BINDINGS, cluster.clusterBindings[role], binding);
}

async function ensureSecret(
  { api, cluster, config }: Context,
  name: string,
  data: Record<string, string>,
  ownership: Ownership,
): Promise<void> {
  const metadata = { ...ownership, name, namespace: config.namespace };
  const applied = await apply(api, SECRETS, cluster.secrets, { metadata, data });
  // An apply keeps the entries that others have added, as a restore of this copy does.
  if (!isDeepStrictEqual(applied.data ?? {}, data)) await api.replace(SECRETS, { ...applied, data });
}

/** Writes only if the cache shows something else than the draft. */
async function apply<T extends ApiObject>(
  api: ApiClient,
  kind: Kind<T>,
  cache: WatchCache<T>,
  draft: Draft<NoInfer<T>>,
): Promise<T> {
  const present = cache.get(keyOf(draft.metadata));
  return present && matches(present, draft) ? present : api.apply(kind, draft);
}

function matches(present: ApiObject, { metadata, ...body }: { metadata: object }): boolean {
  const stored = new Map(Object.entries(present));
  return (
    hasOwnership(present, metadata) &&
    // The API server leaves out a field that is empty.
    Object.entries<object>(body).every(([field, value]) =>
      stored.has(field) ? isDeepStrictEqual(stored.get(field), value) : Object.keys(value).length === 0,
    )
  );
}
