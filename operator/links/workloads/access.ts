/**
 * This file plans the service accounts of a link's Servers and Relays, and the Secrets that they may read. RBAC
 * knows a pod only by its service account, so each link needs its own to be kept from the keys of the others.
 */
import {
  type AeroTunnel,
  CLUSTER_ROLE_BINDINGS,
  type ClusterRoleBinding,
  RBAC_ROLES,
  type RbacRole,
  ROLE_BINDINGS,
  type RoleBinding,
  SECRETS,
  SERVICE_ACCOUNTS,
  type Secret,
} from "../../../api/kinds.ts";
import type { Draft, Kind, Ref } from "../../../api/object.ts";
import { keysSecretName, tunnelsSecretName } from "../../../kube/settings/link-keys.ts";
import type { Ownership } from "../../reconcile/ownership.ts";
import { workloadName } from "./deployment.ts";
import { ROLES, type Role } from "./placement.ts";

const RBAC_GROUP = "rbac.authorization.k8s.io";

export interface Scope {
  readonly link: string;
  readonly namespace: string;
}

export interface Account {
  readonly account: { readonly metadata: { readonly name: string; readonly namespace: string } };
  readonly rules: Draft<RbacRole>;
  readonly binding: Draft<RoleBinding>;
}

/** The account, its Role and their binding have the name of the Deployment. */
export function planAccount({ link, namespace }: Scope, role: Role, ownership?: Ownership): Account {
  const name = workloadName(link, role);
  const metadata = { ...ownership, name, namespace };
  const resourceNames = [keysSecretName(link), ...(role === "relay" ? [tunnelsSecretName(link)] : [])];
  return {
    account: { metadata },
    rules: {
      metadata,
      rules: [{ apiGroups: [""], resources: ["secrets"], resourceNames, verbs: ["list", "watch"] }],
    },
    binding: {
      metadata,
      roleRef: { apiGroup: RBAC_GROUP, kind: "Role", name },
      subjects: [{ kind: "ServiceAccount", name, namespace }],
    },
  };
}

export function clusterBindingName(role: Role): string {
  return `aerolink-${role}s`;
}

/**
 * Gives the chart's ClusterRole to that role's account on every link. The name is fixed, so that RBAC can name
 * it.
 */
export function planClusterBinding(
  role: Role,
  links: readonly string[],
  namespace: string,
  ownership?: Ownership,
): Draft<ClusterRoleBinding> {
  return {
    metadata: { ...ownership, name: clusterBindingName(role) },
    roleRef: { apiGroup: RBAC_GROUP, kind: "ClusterRole", name: `aerolink-${role}` },
    subjects: links
      .toSorted()
      .map((link) => ({ kind: "ServiceAccount", name: workloadName(link, role), namespace })),
  };
}

/** Those of the user's tunnel secrets that the link's AeroTunnels name. */
export function tunnelEntries(
  link: string,
  tunnels: readonly AeroTunnel[],
  secrets: Secret | undefined,
): Record<string, string> {
  const named = new Set(
    tunnels.filter(({ spec }) => spec.link === link).map(({ spec }) => spec.encapsulation.secretKey),
  );
  return Object.fromEntries(Object.entries(secrets?.data ?? {}).filter(([name]) => named.has(name)));
}

/** All that is made here for one link. */
export function accessObjects({ link, namespace }: Scope): [Kind, Ref][] {
  const inNamespace = (kind: Kind, name: string): [Kind, Ref] => [kind, { name, namespace }];
  return [
    ...[keysSecretName(link), tunnelsSecretName(link)].map((name) => inNamespace(SECRETS, name)),
    ...ROLES.flatMap((role) =>
      [ROLE_BINDINGS, RBAC_ROLES, SERVICE_ACCOUNTS].map((kind) =>
        inNamespace(kind, workloadName(link, role)),
      ),
    ),
  ];
}

/** All that is made here for every link together. */
export const SHARED_ACCESS_OBJECTS = ROLES.map((role): [Kind, Ref] => [
  CLUSTER_ROLE_BINDINGS,
  clusterBindingName(role),
]);
