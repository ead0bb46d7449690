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
import { hasLabels } from "../../../kube/resources/selectors.ts";
import { keyEntries, keysSecretName, tunnelsSecretName } from "../../../kube/settings/link-keys.ts";
import type { PrivateKey } from "../../../link/trust/keys.ts";
import type { Controller } from "../../../process/controller.ts";
import { affects, type Context, linkCrdOf } from "../../reconcile/context.ts";
import { type Ownership, sharedOwnership } from "../../reconcile/ownership.ts";
import { accessObjects, planAccount, planClusterBinding, tunnelEntries } from "./access.ts";
import { ROLES, type Role } from "./placement.ts";

/** An AccessWriter keeps each link's service accounts, their rights and their Secrets as access.ts plans them. */
export class AccessWriter {
  readonly #context: Context;

  constructor(context: Context, controller: Controller) {
    this.#context = context;
    const { cluster } = context;
    const wakeAll = (): void => {
      for (const { metadata } of cluster.links.values()) controller.wake(metadata.name);
    };
    for (const cache of this.#caches) {
      cache.onChange(({ object }) => {
        const link = object.metadata.labels?.[LABELS.link];
        if (link) controller.wake(link);
      });
    }
    for (const cache of [cluster.tunnelSecrets, ...Object.values(cluster.clusterBindings)])
      cache.onChange(wakeAll);
    cluster.tunnels.onChange(
      (change) =>
        affects(change, ({ spec }) => spec.encapsulation) && controller.wake(change.object.spec.link),
    );
  }

  /** Returns the uid of the role's service account. */
  async ensure(link: string, role: Role, keys: readonly PrivateKey[], ownership: Ownership): Promise<string> {
    const { cluster, config } = this.#context;
    const { namespace } = config;
    await this.#ensureSecret(keysSecretName(link), keyEntries(link, keys), ownership);
    if (role === "relay") {
      const secrets = cluster.tunnelSecrets.get({ name: TUNNEL_SECRETS, namespace });
      const entries = tunnelEntries(link, [...cluster.tunnels.values()], secrets);
      await this.#ensureSecret(tunnelsSecretName(link), entries, ownership);
    }
    const { account, rules, binding } = planAccount({ link, namespace }, role, ownership);
    const { metadata } = await this.#apply(SERVICE_ACCOUNTS, cluster.accounts, account);
    await this.#apply(RBAC_ROLES, cluster.rbacRoles, rules);
    await this.#apply(ROLE_BINDINGS, cluster.roleBindings, binding);
    await this.#bind(role);
    return metadata.uid;
  }

  /** Whether anything that was made for the link is left. */
  exists(link: string): boolean {
    return this.#caches.some((cache) =>
      cache.values().some(({ metadata }) => metadata.labels?.[LABELS.link] === link),
    );
  }

  async remove(link: string): Promise<void> {
    const { api, config } = this.#context;
    for (const role of ROLES) await this.#bind(role);
    for (const [kind, ref] of accessObjects({ link, namespace: config.namespace }))
      await api.delete(kind, ref);
  }

  get #caches(): Pick<WatchCache<ApiObject>, "onChange" | "values">[] {
    const { secrets, accounts, rbacRoles, roleBindings } = this.#context.cluster;
    return [secrets, accounts, rbacRoles, roleBindings];
  }

  async #bind(role: Role): Promise<void> {
    const { cluster, config } = this.#context;
    const links = Array.from(cluster.links.values(), ({ metadata }) => metadata.name);
    const ownership = sharedOwnership(linkCrdOf(this.#context));
    const binding = planClusterBinding(role, links, config.namespace, ownership);
    await this.#apply(CLUSTER_ROLE_BINDINGS, cluster.clusterBindings[role], binding);
  }

  async #ensureSecret(name: string, data: Record<string, string>, ownership: Ownership): Promise<void> {
    const { api, cluster, config } = this.#context;
    const metadata = { ...ownership, name, namespace: config.namespace };
    const applied = await this.#apply(SECRETS, cluster.secrets, { metadata, data });
    // An apply keeps the entries that others have added, as a restore of this copy does.
    if (!isDeepStrictEqual(applied.data ?? {}, data)) await api.replace(SECRETS, { ...applied, data });
  }

  /** Writes only if the cache shows something else than the draft. */
  async #apply<T extends ApiObject>(
    kind: Kind<T>,
    cache: WatchCache<T>,
    draft: Draft<NoInfer<T>>,
  ): Promise<T> {
    const present = cache.get(keyOf(draft.metadata));
    return present && matches(present, draft) ? present : this.#context.api.apply(kind, draft);
  }
}

function matches(present: ApiObject, { metadata, ...body }: { metadata: object }): boolean {
  const { labels, ownerReferences = [] }: Partial<Ownership> = metadata;
  const stored = new Map(Object.entries(present));
  return (
    hasLabels(present.metadata.labels, labels) &&
    ownerReferences.every(({ uid }) => present.metadata.ownerReferences?.some((it) => it.uid === uid)) &&
    // The API server leaves out a field that is empty.
    Object.entries<object>(body).every(([field, value]) =>
      stored.has(field) ? isDeepStrictEqual(stored.get(field), value) : Object.keys(value).length === 0,
    )
  );
}
