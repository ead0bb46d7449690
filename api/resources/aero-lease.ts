/** An AeroLease is the stored record that one prefix is delegated to one holder. */
import Type from "typebox";
import {
  CONDITION_FIELDS,
  cidr,
  immutable,
  linkName,
  observedGeneration,
  type Resource,
  rules,
  type Shape,
} from "../fields/common.ts";
import { RESERVE_NAMESPACE } from "../names.ts";

function objectFields(kind: string): Record<"namespace" | "name" | "uid", Type.TString> {
  return {
    namespace: Type.String({ description: `The ${kind}'s namespace.`, minLength: 1, maxLength: 63 }),
    name: Type.String({ description: `The ${kind}'s name.`, minLength: 1, maxLength: 253 }),
    uid: Type.String({ description: `Tells the ${kind} from a later one of the same name.`, maxLength: 128 }),
  };
}

function unchanged(...fields: string[]): string {
  return fields.map((field) => `self.${field} == oldSelf.${field}`).join(" && ");
}

const FOLLOWS_CLAIM = `has(self.claim) && has(oldSelf.claim) && ${unchanged("link", "prefix", "holder", "claim")}`;
// CEL reserves the word "namespace", hence the underscores.
const LEAVES_RESERVE = `has(oldSelf.pod) && oldSelf.pod.__namespace__ == '${RESERVE_NAMESPACE}' && has(self.pod) && !has(self.claim) && ${unchanged("link", "prefix", "client", "holder", "generation")}`;

const Spec = Type.Object(
  {
    link: linkName("The AeroLink that the prefix is on."),
    prefix: cidr("The delegated prefix."),
    client: Type.String({
      description:
        "The Client that holds it: a node's name, or host:NAME. Empty while no pod has the claim that it is for.",
      maxLength: 258,
    }),
    holder: Type.String({
      description:
        "Identifies the pod's interface, or the node, that the Client asked for; or else the claim.",
      maxLength: 32,
      pattern: "^[0-9a-f]{32}$",
    }),
    generation: Type.Integer({
      description:
        "Higher for each later holder of these addresses. Where two routes disagree, the higher wins.",
      format: "int64",
      minimum: 0,
      maximum: 2 ** 32 - 1,
    }),
    pod: Type.Optional(
      Type.Object(objectFields("pod"), {
        description: `The pod that uses the prefix. Unset, with no claim: it is the node's own address on the link. In the namespace ${RESERVE_NAMESPACE}: the node keeps it for its next pod.`,
      }),
    ),
    claim: Type.Optional(
      Type.Object(objectFields("claim"), {
        description: "The AeroClaim that keeps the prefix from pod to pod.",
      }),
    ),
  },
  {
    description:
      "Who holds which prefix. Cannot be changed, except that a claim's lease follows its pod, and a reserved one gets its pod.",
    ...rules(
      {
        ...immutable("a lease"),
        rule: `self == oldSelf || (${FOLLOWS_CLAIM}) || (${LEAVES_RESERVE})`,
      },
      {
        rule: "size(self.client) > 0 || has(self.claim)",
        message: "must not be empty",
        fieldPath: ".client",
      },
    ),
  },
);

// A lease is in force for as long as it exists, so its status is a default and costs no write.
const Status = Type.Object(
  {
    observedGeneration,
    conditions: Type.Optional(
      Type.Array(Type.Object(CONDITION_FIELDS), { description: "Ready is always true.", maxItems: 16 }),
    ),
  },
  {
    description: "The same for every lease: one that exists is in force.",
    default: {
      observedGeneration: 1,
      conditions: [
        { type: "Ready", status: "True", reason: "Delegated", message: "The prefix is delegated" },
      ],
    },
  },
);

export type AeroLease = Resource<typeof Spec, typeof Status>;

export const aeroLease: Shape = {
  description:
    "One delegated prefix. A Server creates it, named after the prefix, and deletes it when the prefix is released.",
  spec: Spec,
  status: Status,
  columns: [
    { name: "Link", type: "string", jsonPath: ".spec.link" },
    { name: "Prefix", type: "string", jsonPath: ".spec.prefix" },
    { name: "Client", type: "string", jsonPath: ".spec.client" },
    { name: "Namespace", type: "string", jsonPath: ".spec.pod.namespace" },
    { name: "Pod", type: "string", jsonPath: ".spec.pod.name" },
    { name: "Claim", type: "string", jsonPath: ".spec.claim.name", priority: 1 },
    { name: "Generation", type: "integer", jsonPath: ".spec.generation", priority: 1 },
  ],
  selectable: [".spec.link", ".spec.client", ".spec.holder", ".spec.pod.namespace", ".spec.pod.name"],
};
