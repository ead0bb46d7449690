/** This file lists Aerolink's custom resources, and turns their TypeBox schemas into OpenAPI schemas. */
import type { Definition, Rule, Shape } from "../fields/common.ts";
import {
  AERO_CLAIMS,
  AERO_CLIENTS,
  AERO_DOCUMENTS,
  AERO_LEASES,
  AERO_LINKS,
  AERO_PEERS,
  AERO_PREFIXES,
  AERO_TUNNELS,
} from "../kinds.ts";
import { aeroClaim } from "../resources/aero-claim.ts";
import { aeroClient } from "../resources/aero-client.ts";
import { aeroDocument } from "../resources/aero-document.ts";
import { aeroLease } from "../resources/aero-lease.ts";
import { aeroLink } from "../resources/aero-link.ts";
import { aeroPeer } from "../resources/aero-peer.ts";
import { aeroPrefix } from "../resources/aero-prefix.ts";
import { aeroTunnel } from "../resources/aero-tunnel.ts";

export const DEFINITIONS: readonly Definition[] = [
  { kind: AERO_LINKS, ...aeroLink },
  { kind: AERO_PREFIXES, ...aeroPrefix },
  { kind: AERO_LEASES, ...aeroLease },
  { kind: AERO_CLAIMS, ...aeroClaim },
  { kind: AERO_CLIENTS, ...aeroClient },
  { kind: AERO_PEERS, ...aeroPeer },
  { kind: AERO_TUNNELS, ...aeroTunnel },
  { kind: AERO_DOCUMENTS, ...aeroDocument },
];

/** The part of OpenAPI that the resources use. */
export interface Schema {
  readonly type?: string;
  readonly description?: string;
  readonly default?: unknown;
  readonly enum?: readonly string[];
  readonly minimum?: number;
  readonly maximum?: number;
  readonly maxItems?: number;
  readonly properties?: Readonly<Record<string, Schema>>;
  readonly required?: readonly string[];
  readonly additionalProperties?: Schema | false;
  readonly items?: Schema;
  readonly "x-kubernetes-validations"?: readonly Rule[];
}

/** The schema of a whole object, in the structural form that a CRD needs. */
export function schemaOf({ description, spec, status, rules }: Shape): Schema {
  const root: Schema = {
    type: "object",
    description,
    required: ["spec"],
    properties: {
      apiVersion: { type: "string", description: "The version of this schema." },
      kind: { type: "string", description: "The kind of this object." },
      metadata: { type: "object" },
      spec,
      status,
    },
    "x-kubernetes-validations": rules,
  };
  // The round trip drops TypeBox's own markers, and keys with no value.
  return JSON.parse(JSON.stringify(mapSchema(root, structural)));
}

/** Rewrites a schema and each one within it, innermost first. */
export function mapSchema(schema: Schema, rewrite: (schema: Schema) => Schema): Schema {
  const { properties, items } = schema;
  const fields = Object.entries(properties ?? {}).map(([name, field]) => [name, mapSchema(field, rewrite)]);
  return rewrite({
    ...schema,
    ...(properties && { properties: Object.fromEntries(fields) }),
    ...(items && { items: mapSchema(items, rewrite) }),
  });
}

function structural(schema: Schema): Schema {
  const required = schema.required?.filter((name) => schema.properties?.[name]?.default === undefined);
  // TypeBox gives an enumeration no type, and ours are all of strings.
  return { type: "string", ...schema, required: required?.length ? required : undefined };
}
