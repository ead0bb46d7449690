/** This file turns a ServiceExport, its Service and that Service's endpoints into an offer to the peers. */

import type { Pod } from "../../api/kinds.ts";
import { MAX_DOCUMENT_LENGTH } from "../../api/limits.ts";
import type { EndpointSlice, Service, ServiceExport } from "../../api/upstream/multicluster.ts";
import type { Verdict } from "../../kube/resources/conditions.ts";
import { unmet } from "../../kube/resources/conditions.ts";
import { contains, type Prefix, parseAddress } from "../../link/wire/ip/address.ts";
import { isManaged } from "../reconcile/ownership.ts";
import {
  type Endpoint,
  endpointsOf,
  type Group,
  MAX_ENDPOINTS,
  narrow,
  type Offer,
  parseOffer,
} from "./offer.ts";

export interface ExportInput {
  readonly serviceExport: ServiceExport;
  readonly service: Service | undefined;
  readonly slices: readonly EndpointSlice[];
  /** By name, in the Service's namespace. */
  readonly pod: (name: string) => Pod | undefined;
  /** The link's. Peers reach no other address. */
  readonly prefixes: readonly Prefix[];
}

export interface ExportPlan {
  readonly valid: Verdict;
  readonly ready: Verdict;
  readonly offered?: {
    /** What this cluster imports from itself. */
    readonly offer: Offer;
    /** What the peers get. */
    readonly content: string;
    /** By address. */
    readonly nodes: ReadonlyMap<string, string>;
  };
}

type SliceEndpoint = NonNullable<EndpointSlice["endpoints"]>[number];

const DEFAULT_AFFINITY_SECONDS = 10_800;
const VALID: Verdict = { ok: true, reason: "Valid", message: "the Service can be exported" };

export function planExport(input: ExportInput): ExportPlan {
  const { serviceExport, service, slices, prefixes } = input;
  const { name, namespace } = serviceExport.metadata;
  if (!service) return invalid("NoService", `there is no Service ${name} in namespace ${namespace}`);
  if (service.spec?.type === "ExternalName")
    return invalid("InvalidServiceType", "a Service of type ExternalName cannot be exported");
  if (isManaged(service))
    return invalid(
      "InvalidServiceType",
      "this Service stands for a ServiceImport, and cannot be exported again",
    );

  const { groups, total } = groupEndpoints(input);
  const offer = parseOffer(JSON.stringify({ ...propertiesOf(serviceExport, service), groups }));
  if (typeof offer === "string") return failed(offer);
  const shared = narrow(offer, (address) => prefixes.some((each) => contains(each, parseAddress(address))));
  const content = JSON.stringify(shared);
  if (content.length > MAX_DOCUMENT_LENGTH) return failed(`it takes over ${MAX_DOCUMENT_LENGTH} characters`);

  const [kept, sent] = [endpointsOf(offer).length, endpointsOf(shared).length];
  const message = [
    `endpoints offered to the peers: ${sent}`,
    ...(kept > sent ? [`left out, as their addresses are not the link's: ${kept - sent}`] : []),
    ...(total > kept ? [`left out, as the limit is ${MAX_ENDPOINTS}: ${total - kept}`] : []),
  ].join("; ");
  const nodes = new Map(
    slices
      .flatMap(({ endpoints }) => endpoints ?? [])
      .flatMap(({ nodeName, ...rest }) =>
        nodeName ? addressesOf(rest, input).map((address) => [address, nodeName] as const) : [],
      ),
  );
  return {
    valid: VALID,
    ready: { ok: true, reason: "Exported", message },
    offered: { offer, content, nodes },
  };
}

function invalid(reason: string, message: string): ExportPlan {
  return { valid: unmet(reason, message), ready: unmet("Failed", message) };
}

function failed(cause: string): ExportPlan {
  return { valid: VALID, ready: unmet("Failed", `peers would refuse it: ${cause}`) };
}

/** Loosely typed, as Kubernetes' own types are: `parseOffer` has the last word. */
function propertiesOf(
  { metadata, spec: exported }: ServiceExport,
  { spec = {} }: Service,
): Record<Exclude<keyof Offer, "groups">, unknown> {
  const affinitySeconds = spec.sessionAffinityConfig?.clientIP?.timeoutSeconds ?? DEFAULT_AFFINITY_SECONDS;
  return {
    since: Date.parse(metadata.creationTimestamp),
    type: spec.clusterIP === "None" ? "Headless" : "ClusterSetIP",
    families: (spec.ipFamilies ?? []).map((family) => (family === "IPv4" ? 4 : 6)),
    ports: (spec.ports ?? []).map(({ name = "", protocol, port, appProtocol }) => ({
      name,
      protocol,
      port,
      appProtocol,
    })),
    affinitySeconds: spec.sessionAffinity === "ClientIP" ? affinitySeconds : undefined,
    internalTrafficPolicy: spec.internalTrafficPolicy ?? "Cluster",
    trafficDistribution: spec.trafficDistribution,
    labels: exported?.exportedLabels ?? {},
    annotations: exported?.exportedAnnotations ?? {},
  };
}

/** In an order that does not depend on that of the slices, so that the same endpoints give the same document. */
function groupEndpoints(input: ExportInput): { groups: Group[]; total: number } {
  const found = new Map<string, { targets: Group["targets"]; endpoint: Endpoint }>();
  for (const { addressType, ports, endpoints } of input.slices) {
    if (addressType === "FQDN") continue;
    const targets = (ports ?? [])
      .flatMap(({ name = "", port }) => (port ? { name, port } : []))
      .sort((a, b) => a.name.localeCompare(b.name));
    for (const each of endpoints ?? []) {
      // Unset conditions mean what the EndpointSlice API says that they do.
      const { ready = true, serving = true, terminating = false } = each.conditions ?? {};
      const { hostname, zone } = each;
      const endpoint = { addresses: addressesOf(each, input), ready, serving, terminating, hostname, zone };
      // A pod is in one slice for each family, and for a moment may be in two of the same.
      const key = JSON.stringify([targets, endpoint.addresses]);
      if (!found.get(key)?.endpoint.ready) found.set(key, { targets, endpoint });
    }
  }
  const kept = [...found]
    .sort(([a, first], [b, second]) => +second.endpoint.ready - +first.endpoint.ready || a.localeCompare(b))
    .slice(0, MAX_ENDPOINTS)
    .map(([, entry]) => entry);
  const groups = Array.from(
    Map.groupBy(kept, ({ targets }) => JSON.stringify(targets)).values(),
    (entries) => ({
      targets: entries[0]?.targets ?? [],
      endpoints: entries.map(({ endpoint }) => endpoint),
    }),
  );
  return { groups, total: found.size };
}

/** All of a pod's, even for a Service of one family: a peer may reach only the other. */
function addressesOf({ addresses, targetRef }: SliceEndpoint, { pod }: ExportInput): string[] {
  const target = targetRef?.kind === "Pod" && targetRef.name ? pod(targetRef.name) : undefined;
  const all = target?.status?.podIPs?.map(({ ip }) => ip) ?? [];
  const listed = addresses.slice(0, 1);
  return listed.some((address) => all.includes(address)) ? all : listed;
}
