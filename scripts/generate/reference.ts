import { DEFINITIONS, type Schema, schemaOf } from "../../api/crd/definitions.ts";
import type { Definition } from "../../api/fields/common.ts";
import { ANNOTATIONS, API_VERSION } from "../../api/names.ts";

const INTRODUCTION = `# Resources

All but AeroClaim are cluster-scoped, in \`${API_VERSION}\`. \`kubectl get aero -o wide\` lists them, each with the cause
if it is not ready. [examples/](../examples) has manifests to start from.`;

const POD_ANNOTATIONS = `## Pod annotations

| Annotation | Meaning |
|---|---|
| \`${ANNOTATIONS.link}\` | The AeroLink to attach to. Unset: \`default\`. |
| \`${ANNOTATIONS.claim}\` | The AeroClaim of the pod's namespace whose prefixes it takes. See [Mobility](mobility.md). |
| \`${ANNOTATIONS.claimTemplate}\` | Takes the claim \`VALUE-PODNAME\`, which the operator makes if need be: for a StatefulSet, one a replica. |
| \`${ANNOTATIONS.prefixLength}\` | The length of the IPv6 prefix to ask for, such as \`"56"\`. |
| \`${ANNOTATIONS.ipv4PrefixLength}\` | The length of the IPv4 prefix to ask for, such as \`"28"\`. |
| \`${ANNOTATIONS.servePrefix}\` | \`"true"\` offers the IPv6 prefix on \`eth0\` by Router Advertisement and DHCPv6 prefix delegation. See [A pod's prefixes](pod-prefixes.md). |
| \`${ANNOTATIONS.prefixes}\` | Written by the agent: the pod's prefixes, separated by commas. |`;

const REASONS = `## Why a link or prefix is not ready

| Kind | Reason | Meaning |
|---|---|---|
| AeroLink | \`PortClash\` | Its block or its encapsulation's port is taken, or an underlay finds no free WireGuard ports. Whoever had the ports keeps them, and this link keeps any block that it had. |
| AeroLink | \`NoEligibleNodes\` | No node fits the selectors and tolerations. Servers and Relays that run are left alone. |
| AeroLink | \`WorkloadRefused\` | The API server refused a Deployment or its disruption budget. |
| AeroLink | \`ServersNotReady\`, \`RelaysNotReady\` | Fewer are ready than wanted. The message names a pod and what is wrong with it. The others carry on. |
| AeroLink | \`RollingOut\` | Servers or Relays are being replaced after a change. |
| AeroLink | \`NoPrefix\` | None of its AeroPrefixes is ready. |
| AeroLink | \`PoolFull\` | Every AeroPrefix of one family is full, so no new pod can start. Those that are limited to some namespaces do not count. |
| AeroLink | \`NodesNotConnected\` | No agent has reported yet, or a node's AeroClient is not ready. Unreachable nodes do not count, nor connected ones that still use another CNI. |
| AeroPrefix | \`LinkNotFound\`, \`LinkTerminating\` | Its link does not exist, or is being deleted. |
| AeroPrefix | \`OverlapsPrefix\` | It overlaps an AeroPrefix, of any link, that was accepted first or else is older. |
| AeroPrefix | \`OverlapsPodNetwork\` | Pods of another network, such as [Flannel](flannel.md), run in it, or in the only range that its link has of the other family. |
| AeroPrefix | \`OverlapsNode\`, \`OverlapsServiceCIDR\` | It covers a node's address, or overlaps a Service range. If that arises after the prefix was accepted, it stays ready and gets a \`Conflict\` condition. |
| AeroPrefix | \`TooManyPrefixes\` | Its link has as many as \`status.prefixes\` can hold. |
| Both | \`Terminating\` | It was deleted, delegates nothing new, and goes when its last pod has gone. The message names the pods. |`;

/** docs/resources.md. */
export function referencePage(notice: string): string {
  const parts = [`<!-- ${notice} -->`, INTRODUCTION, ...DEFINITIONS.map(section), POD_ANNOTATIONS, REASONS];
  return `${parts.join("\n\n")}\n`;
}

function section(definition: Definition): string {
  const root = schemaOf(definition);
  const fields = ["spec", "status"].flatMap((name) => [...walk(name, root.properties?.[name] ?? {}, false)]);
  const rules = [{ path: "metadata.name", schema: root }, ...fields].flatMap(({ path, schema }) =>
    (schema["x-kubernetes-validations"] ?? [])
      .filter(({ rule }) => !rule.includes("oldSelf"))
      .map(({ message }) => `- \`${path}\`: ${message}`),
  );
  const selectable = definition.selectable.map((path) => `\`${path.slice(1)}\``);
  return [
    `## ${definition.kind.kind}`,
    definition.description,
    ["| Field | Type | Default | Meaning |", "|---|---|---|---|", ...fields.filter(isListed).map(row)].join(
      "\n",
    ),
    ...(selectable.length > 0 ? [`\`--field-selector\` takes ${selectable.join(", ")}.`] : []),
    ...(rules.length > 0 ? ["The API server rejects a manifest with these messages:", rules.join("\n")] : []),
  ].join("\n\n");
}

interface Field {
  readonly path: string;
  readonly schema: Schema;
  readonly required: boolean;
}

/** Kubernetes' own types, whose fields its reference describes. */
const STANDARD = /\.(conditions|tolerations|resources|namespaceSelector)$/;

function* walk(path: string, schema: Schema, required: boolean): Generator<Field> {
  yield { path, schema, required };
  if (STANDARD.test(path)) return;
  const { properties = {}, required: needed = [] } = schema.items ?? schema;
  for (const [name, field] of Object.entries(properties)) {
    yield* walk(
      `${path}${schema.items ? "[]" : ""}.${name}`,
      field,
      path.startsWith("spec") && needed.includes(name),
    );
  }
}

function isListed({ path }: Field): boolean {
  return path.includes(".");
}

function row({ path, schema, required }: Field): string {
  const scalarDefault = schema.default !== undefined && typeof schema.default !== "object";
  const fallback = scalarDefault ? `\`${schema.default}\`` : required ? "required" : "";
  return `| \`${path}\` | ${typeOf(schema)} | ${fallback} | ${schema.description} |`;
}

export function typeOf({ type, enum: values, items, minimum, maximum, maxItems }: Schema): string {
  if (values) return values.map((value) => `\`${value}\``).join(", ");
  if (items && maxItems) return `up to ${maxItems} ${items.type}s`;
  if (minimum === undefined) return [type].flat().join(" or ");
  return maximum === undefined ? `${minimum} or more` : `${minimum} to ${maximum}`;
}
