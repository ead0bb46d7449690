/**
 * These are the schemas of ServiceExport and ServiceImport. They take whatever the CRDs of sigs.k8s.io/mcs-api
 * v0.5 take, and so have neither defaults nor rules of their own: either set can replace the other.
 */
import Type, { type Static } from "typebox";
import { conditions, READY_COLUMNS, type Resource, type Shape } from "../fields/common.ts";
import type { ApiObject } from "../object.ts";

function text(description: string): Type.TOptional<Type.TString> {
  return Type.Optional(Type.String({ description }));
}

function texts(description: string): Type.TOptional<Type.TUnsafe<Record<string, string>>> {
  const additionalProperties = { type: "string" };
  return Type.Optional(
    Type.Unsafe<Record<string, string>>({ type: "object", description, additionalProperties }),
  );
}

function oneForEachFamily(description: string): Type.TOptional<Type.TArray<Type.TString>> {
  return Type.Optional(Type.Array(Type.String(), { description, maxItems: 2 }));
}

const ExportSpec = Type.Object(
  {
    exportedLabels: texts("Labels for the ServiceImport in every cluster."),
    exportedAnnotations: texts("Annotations for the ServiceImport in every cluster."),
  },
  { description: "What goes along with the Service." },
);

const ExportStatus = Type.Object(
  {
    conditions: conditions(
      "Valid: the Service can be exported. Ready: it is offered to the peers. Conflict: clusters disagree on it.",
    ),
  },
  { description: "How the export is doing." },
);

const Port = Type.Object({
  name: text("Its name in the exported Services."),
  protocol: text("TCP, UDP or SCTP."),
  appProtocol: text("What the application speaks on it."),
  port: Type.Integer({ description: "The number that clients call.", format: "int32" }),
});

const ClientIp = Type.Object(
  { timeoutSeconds: Type.Optional(Type.Integer({ description: "How long it lasts.", format: "int32" })) },
  { description: "For affinity by the client's address." },
);

const ImportSpec = Type.Object(
  {
    type: Type.Enum(["ClusterSetIP", "Headless"], {
      description: "Whether its name leads to a virtual address, or to those of its pods.",
    }),
    ports: Type.Array(Port, {
      description: "The ports of all the exports.",
      "x-kubernetes-list-type": "atomic",
    }),
    ips: oneForEachFamily("Its virtual addresses, which hold in this cluster only."),
    ipFamilies: oneForEachFamily("The families in which this cluster reaches it: IPv4, IPv6 or both."),
    sessionAffinity: text("None, or ClientIP to keep a client with one endpoint."),
    sessionAffinityConfig: Type.Optional(
      Type.Object({ clientIP: Type.Optional(ClientIp) }, { description: "The settings of sessionAffinity." }),
    ),
    internalTrafficPolicy: text("Cluster, or Local to use only endpoints on the client's node."),
    trafficDistribution: text("Which endpoints to prefer, as in a Service."),
  },
  { description: "The exports, merged. Where they disagree, the oldest decides." },
);

const ImportStatus = Type.Object(
  {
    clusters: Type.Optional(
      Type.Array(Type.Object({ cluster: Type.String({ description: "Its name." }) }), {
        description: "The clusters that export it.",
        "x-kubernetes-list-type": "map",
        "x-kubernetes-list-map-keys": ["cluster"],
      }),
    ),
    endpointSliceObjects: Type.Optional(
      Type.Enum(["Present", "Absent"], { description: "Whether EndpointSlices list its endpoints." }),
    ),
    conditions: conditions("Ready is true while this cluster can reach one that exports it."),
  },
  { description: "Where the Service comes from." },
);

export interface ServiceExport extends ApiObject {
  spec?: Static<typeof ExportSpec>;
  status?: Static<typeof ExportStatus>;
}
export type ServiceImport = Resource<typeof ImportSpec, typeof ImportStatus>;

export const serviceExport: Shape = {
  description: "Offers the Service of the same name and namespace to the peered clusters.",
  spec: ExportSpec,
  status: ExportStatus,
  columns: [
    ...READY_COLUMNS,
    { name: "Conflict", type: "string", jsonPath: '.status.conditions[?(@.type=="Conflict")].reason' },
  ],
  selectable: [],
};

export const serviceImport: Shape = {
  description:
    "A Service that one or more clusters export, at NAME.NAMESPACE.svc.clusterset.local. The operator writes it.",
  spec: ImportSpec,
  status: ImportStatus,
  columns: [
    { name: "Type", type: "string", jsonPath: ".spec.type" },
    { name: "IP", type: "string", jsonPath: ".spec.ips" },
    ...READY_COLUMNS,
  ],
  selectable: [],
};
