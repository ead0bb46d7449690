/** These are the kinds of the Multi-Cluster Services API (KEP-1645), and the core kinds that it refers to. */
import type * as k8s from "@kubernetes/client-node";
import type { ApiObject, Kind, Wire } from "../object.ts";
import type { ServiceExport, ServiceImport } from "../resources/multicluster.ts";

export type { ServiceExport, ServiceImport };
export type Service = Wire<Omit<k8s.V1Service, "metadata">> & ApiObject;
export type EndpointSlice = Wire<Omit<k8s.V1EndpointSlice, "metadata">> & ApiObject;

export const MCS_GROUP = "multicluster.x-k8s.io";
/** The version that every release of the API serves, and that CoreDNS reads. */
const API_VERSION = `${MCS_GROUP}/v1alpha1`;

export const SERVICE_EXPORTS: Kind<ServiceExport> = {
  apiVersion: API_VERSION,
  kind: "ServiceExport",
  plural: "serviceexports",
};
export const SERVICE_IMPORTS: Kind<ServiceImport> = {
  apiVersion: API_VERSION,
  kind: "ServiceImport",
  plural: "serviceimports",
};
export const SERVICES: Kind<Service> = { apiVersion: "v1", kind: "Service", plural: "services" };
export const ENDPOINT_SLICES: Kind<EndpointSlice> = {
  apiVersion: "discovery.k8s.io/v1",
  kind: "EndpointSlice",
  plural: "endpointslices",
};

export const SERVICE_LABELS = {
  /** The Service that kube-proxy takes a slice to belong to. */
  service: "kubernetes.io/service-name",
  sliceManager: "endpointslice.kubernetes.io/managed-by",
  import: "multicluster.kubernetes.io/service-name",
  sourceCluster: "multicluster.kubernetes.io/source-cluster",
} as const;
