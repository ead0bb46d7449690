/**
 * This file builds the objects that stand for a merged Service here.
 *
 * kube-proxy knows nothing of a ServiceImport, so its virtual addresses are those of ordinary Services with no
 * selector. There is one for each family: a Service cannot change its first family, and this way one address
 * stays when the other comes or goes.
 */
import { createHash } from "node:crypto";
import { GROUP, LABELS } from "../../api/names.ts";
import type { Draft, Metadata } from "../../api/object.ts";
import {
  type EndpointSlice,
  SERVICE_IMPORTS,
  SERVICE_LABELS,
  type Service,
  type ServiceImport,
} from "../../api/upstream/multicluster.ts";
import type { Verdict } from "../../kube/resources/conditions.ts";
import { type Family, familyOf, formatAddress, parseAddress } from "../../link/wire/ip/address.ts";
import { OPERATOR } from "../reconcile/ownership.ts";
import { isSameNumber, type Merged, namesOf } from "./merge.ts";
import type { Group, Port } from "./offer.ts";
import type { Source } from "./sources.ts";

export interface ServiceRef {
  readonly namespace: string;
  readonly name: string;
}

/** How much of a Service's name is kept in the names of the objects that stand for it. */
const MAX_STEM_LENGTH = 30;

export function importOf(ref: ServiceRef, merged: Merged, ips: readonly string[]): Draft<ServiceImport> {
  const { type, labels, annotations } = merged.leading;
  return {
    metadata: { ...ref, labels: { ...labels, [LABELS.managedBy]: OPERATOR }, annotations },
    spec: {
      type,
      ports: [...merged.ports],
      ips: ips.length > 0 ? [...ips] : undefined,
      ipFamilies: merged.families.map((family) => `IPv${family}`),
      ...routingOf(merged),
    },
  };
}

export function servicesOf(owner: Metadata, merged: Merged): Draft<Service>[] {
  if (merged.leading.type === "Headless") return [];
  return merged.families.map((family) => ({
    metadata: childOf(owner, serviceName(owner, family), {}),
    spec: {
      type: "ClusterIP",
      ipFamilyPolicy: "SingleStack",
      ipFamilies: [`IPv${family}`],
      ports: merged.ports.map((port) => ({ ...port, name: portName(port, merged) })),
      ...routingOf(merged),
    },
  }));
}

/** A cluster that cannot be reached gets no EndpointSlices. */
export function slicesOf(owner: Metadata, merged: Merged): Draft<EndpointSlice>[] {
  return merged.sources
    .filter(({ reachable }) => reachable)
    .flatMap((source) =>
      merged.families.flatMap((family) =>
        source.offer.groups.map((group) => sliceOf(owner, merged, source, group, family)),
      ),
    )
    .filter(({ endpoints }) => endpoints?.length);
}

/** `remarks` tell of what was ignored. */
export function judgeImport({ sources, families }: Merged, remarks: readonly string[]): Verdict {
  const [cutOff, reachable] = [false, true].map((wanted) =>
    sources.filter((each) => each.reachable === wanted),
  );
  const verdict = (reason: string, ...parts: string[]): Verdict => ({
    ok: reason === "Ready",
    reason,
    message: [...parts, ...remarks].join("; "),
  });
  const lost = cutOff?.length ? [`${namesOf(cutOff)} cannot be reached`] : [];
  if (!reachable?.length) return verdict("Unreachable", ...lost);
  if (families.length > 0) return verdict("Ready", `imported from ${namesOf(reachable)}`, ...lost);
  const joined = [...new Set(sources.flatMap((source) => source.joined))].map((family) => `IPv${family}`);
  return verdict(
    "IPFamilyNotSupported",
    joined.length === 0
      ? `no range of ${namesOf(sources)} is accepted here`
      : `only ${joined.join(" and ")} reaches ${namesOf(sources)}, and this cluster has no Service range of that family`,
  );
}

function sliceOf(
  owner: Metadata,
  merged: Merged,
  source: Source,
  group: Group,
  family: Family,
): Draft<EndpointSlice> {
  const { type, trafficDistribution } = merged.leading;
  const labels = {
    [SERVICE_LABELS.sliceManager]: `services.${GROUP}`,
    [SERVICE_LABELS.sourceCluster]: source.name,
    ...(type === "ClusterSetIP" && { [SERVICE_LABELS.service]: serviceName(owner, family) }),
  };
  const ports = merged.ports.flatMap((port) => {
    // Where the exports disagree, this cluster's port may have another number or another name.
    const own =
      source.offer.ports.find(({ name, protocol }) => name === port.name && protocol === port.protocol) ??
      source.offer.ports.find((each) => isSameNumber(each, port));
    const target = group.targets.find(({ name }) => name === own?.name);
    return target ? { ...port, name: portName(port, merged), port: target.port } : [];
  });
  const endpoints = group.endpoints.flatMap(({ addresses, hostname, zone, ...conditions }) => {
    const address = addresses.find((each) => familyOf(parseAddress(each)) === family);
    if (!address) return [];
    const hints = trafficDistribution && zone ? { forZones: [{ name: zone }] } : undefined;
    const nodeName = source.nodes?.get(address);
    return { addresses: [formatAddress(parseAddress(address))], conditions, hostname, zone, nodeName, hints };
  });
  const name = childName(owner, family, [source.identity, group.targets]);
  return { metadata: childOf(owner, name, labels), addressType: `IPv${family}`, ports, endpoints };
}

function routingOf({ leading }: Merged): Omit<ServiceImport["spec"], "type" | "ports"> {
  const { affinitySeconds, internalTrafficPolicy, trafficDistribution } = leading;
  return {
    sessionAffinity: affinitySeconds ? "ClientIP" : "None",
    sessionAffinityConfig: affinitySeconds ? { clientIP: { timeoutSeconds: affinitySeconds } } : undefined,
    internalTrafficPolicy,
    trafficDistribution,
  };
}

/** A union can have a port with no name beside others, which a Service cannot. */
function portName({ name }: Port, { ports }: Merged): string {
  if (name !== "" || ports.length === 1) return name;
  const candidates = ports.map((_, index) => `unnamed-${index + 1}`);
  return candidates.find((candidate) => ports.every((port) => port.name !== candidate)) ?? name;
}

function serviceName(owner: Metadata, family: Family): string {
  return childName(owner, family, []);
}

function childName({ name }: Pick<Metadata, "name">, family: Family, distinction: unknown): string {
  const digest = createHash("sha256")
    .update(JSON.stringify([name, distinction]))
    .digest("hex");
  return `import-${name.slice(0, MAX_STEM_LENGTH)}-v${family}-${digest.slice(0, 12)}`;
}

function childOf(owner: Metadata, name: string, labels: Record<string, string>): Draft<Service>["metadata"] {
  const { apiVersion, kind } = SERVICE_IMPORTS;
  return {
    name,
    namespace: owner.namespace,
    labels: { ...labels, [LABELS.managedBy]: OPERATOR, [SERVICE_LABELS.import]: owner.name },
    ownerReferences: [{ apiVersion, kind, name: owner.name, uid: owner.uid, controller: true }],
  };
}
