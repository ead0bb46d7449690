/**
 * These are the kinds that Aerolink reads and writes, and their types. This file loads neither the schemas nor
 * the Kubernetes client library, which together would take most of an agent's memory.
 */
import type * as k8s from "@kubernetes/client-node";
import { API_VERSION } from "./names.ts";
import type { ApiObject, Kind, Wire } from "./object.ts";
import type { AeroClaim } from "./resources/aero-claim.ts";
import type { AeroClient } from "./resources/aero-client.ts";
import type { AeroDocument } from "./resources/aero-document.ts";
import type { AeroLease } from "./resources/aero-lease.ts";
import type { AeroLink } from "./resources/aero-link.ts";
import type { AeroPeer } from "./resources/aero-peer.ts";
import type { AeroPrefix } from "./resources/aero-prefix.ts";
import type { AeroTunnel } from "./resources/aero-tunnel.ts";

export type { AeroClaim, AeroClient, AeroDocument, AeroLease, AeroLink, AeroPeer, AeroPrefix, AeroTunnel };

export type Stored<T> = Wire<Omit<T, "metadata">> & ApiObject;

export type Crd = ApiObject & {
  spec: { versions: { name: string; [field: string]: unknown }[]; [field: string]: unknown };
  status?: Wire<k8s.V1CustomResourceDefinitionStatus>;
};
export type ClusterRoleBinding = Stored<k8s.V1ClusterRoleBinding>;
export type DaemonSet = Stored<k8s.V1DaemonSet>;
export type Deployment = Stored<k8s.V1Deployment>;
export type DisruptionBudget = Stored<k8s.V1PodDisruptionBudget>;
export type Event = Stored<k8s.CoreV1Event>;
export type Lease = Stored<k8s.V1Lease>;
export type Namespace = Stored<k8s.V1Namespace>;
export type Node = Stored<k8s.V1Node>;
export type Pod = Stored<k8s.V1Pod>;
export type RbacRole = Stored<k8s.V1Role>;
export type RoleBinding = Stored<k8s.V1RoleBinding>;
export type Secret = Stored<k8s.V1Secret>;
export type ServiceCidr = Stored<k8s.V1ServiceCIDR>;

export function kind<T extends ApiObject>(apiVersion: string, name: string, plural: string): Kind<T> {
  return { apiVersion, kind: name, plural };
}

export const AERO_CLAIMS = kind<AeroClaim>(API_VERSION, "AeroClaim", "aeroclaims");
export const AERO_CLIENTS = kind<AeroClient>(API_VERSION, "AeroClient", "aeroclients");
export const AERO_DOCUMENTS = kind<AeroDocument>(API_VERSION, "AeroDocument", "aerodocuments");
export const AERO_LEASES = kind<AeroLease>(API_VERSION, "AeroLease", "aeroleases");
export const AERO_LINKS = kind<AeroLink>(API_VERSION, "AeroLink", "aerolinks");
export const AERO_PEERS = kind<AeroPeer>(API_VERSION, "AeroPeer", "aeropeers");
export const AERO_PREFIXES = kind<AeroPrefix>(API_VERSION, "AeroPrefix", "aeroprefixes");
export const AERO_TUNNELS = kind<AeroTunnel>(API_VERSION, "AeroTunnel", "aerotunnels");

export const CRDS = kind<Crd>(
  "apiextensions.k8s.io/v1",
  "CustomResourceDefinition",
  "customresourcedefinitions",
);
export const DAEMON_SETS = kind<DaemonSet>("apps/v1", "DaemonSet", "daemonsets");
export const DEPLOYMENTS = kind<Deployment>("apps/v1", "Deployment", "deployments");
export const DISRUPTION_BUDGETS = kind<DisruptionBudget>(
  "policy/v1",
  "PodDisruptionBudget",
  "poddisruptionbudgets",
);
export const EVENTS = kind<Event>("v1", "Event", "events");
export const LEASES = kind<Lease>("coordination.k8s.io/v1", "Lease", "leases");
export const NAMESPACES = kind<Namespace>("v1", "Namespace", "namespaces");
export const NODES = kind<Node>("v1", "Node", "nodes");
export const PODS = kind<Pod>("v1", "Pod", "pods");
export const SECRETS = kind<Secret>("v1", "Secret", "secrets");
export const SERVICE_CIDRS = kind<ServiceCidr>("networking.k8s.io/v1", "ServiceCIDR", "servicecidrs");
const RBAC = "rbac.authorization.k8s.io/v1";
export const CLUSTER_ROLE_BINDINGS = kind<ClusterRoleBinding>(
  RBAC,
  "ClusterRoleBinding",
  "clusterrolebindings",
);
export const RBAC_ROLES = kind<RbacRole>(RBAC, "Role", "roles");
export const ROLE_BINDINGS = kind<RoleBinding>(RBAC, "RoleBinding", "rolebindings");
export const SERVICE_ACCOUNTS = kind<ApiObject>("v1", "ServiceAccount", "serviceaccounts");
