/** These are the kinds of the Multi-Cluster Services API (KEP-1645), and the core kinds that it refers to. */
import type * as k8s from "@kubernetes/client-node";
import { kind, type Stored } from "../kinds.ts";
import type { ServiceExport, ServiceImport } from "../resources/multicluster.ts";

export type { ServiceExport, ServiceImport };
export type Service = Stored<k8s.V1Service>;
export type EndpointSlice = Stored<k8s.V1EndpointSlice>;

export const MCS_GROUP = "multicluster.x-k8s.io";
/** The version that every release of the API serves, and that CoreDNS reads. */
const API_VERSION = `${MCS_GROUP}/v1alpha1`;

export const SERVICE_EXPORTS = kind<ServiceExport>(API_VERSION, "ServiceExport", "serviceexports");
export const SERVICE_IMPORTS = kind<ServiceImport>(API_VERSION, "ServiceImport", "serviceimports");
export const SERVICES = kind<Service>("v1", "Service", "services");
export const ENDPOINT_SLICES = kind<EndpointSlice>("discovery.k8s.io/v1", "EndpointSlice", "endpointslices");

export const SERVICE_LABELS = {
  /** The Service that kube-proxy takes a slice to belong to. */
  service: "kubernetes.io/service-name",
  sliceManager: "endpointslice.kubernetes.io/managed-by",
  import: "multicluster.kubernetes.io/service-name",
  sourceCluster: "multicluster.kubernetes.io/source-cluster",
} as const;
