/** An AeroDocument is a piece of JSON that one cluster publishes to its peers, such as an exported Service. */
import Type from "typebox";
import {
  conditions,
  DNS_LABEL,
  immutable,
  observedGeneration,
  ownLink,
  READY_COLUMNS,
  type Resource,
  rules,
  type Shape,
} from "../fields/common.ts";
import { clusterName, identity, ranges } from "../fields/peer-description.ts";
import { MAX_DOCUMENT_KEY_LENGTH, MAX_DOCUMENT_LENGTH } from "../limits.ts";

/** The fields that Relays send to peers. */
export const DOCUMENT_FIELDS = {
  topic: Type.String({
    description: "What kind of document it is, such as services. Cannot be changed.",
    maxLength: 32,
    pattern: DNS_LABEL,
    ...rules(immutable("topic")),
  }),
  key: Type.String({
    description: "Tells it from its origin's others of that topic. Cannot be changed.",
    minLength: 1,
    maxLength: MAX_DOCUMENT_KEY_LENGTH,
    ...rules(immutable("key")),
  }),
  content: Type.String({
    description: "JSON, in the topic's own form. Relays carry it unread, so its reader must check it.",
    maxLength: MAX_DOCUMENT_LENGTH,
  }),
};

const Spec = Type.Object(
  {
    link: ownLink("The AeroLink whose peers share it."),
    ...DOCUMENT_FIELDS,
    origin: Type.Optional(
      Type.Object(
        {
          identity: identity("The identity of its link."),
          name: clusterName("Its name."),
          peer: Type.String({ description: "The AeroPeer through which it came.", maxLength: 253 }),
        },
        {
          description: "The cluster that published it. Unset: this one, and the Relays send it to the peers.",
        },
      ),
    ),
  },
  { description: "The document." },
);

const Status = Type.Object(
  {
    observedGeneration,
    prefixes: Type.Optional(
      ranges("The origin's ranges that this cluster accepts. Its other addresses mean nothing here."),
    ),
    conditions: conditions("Ready is true while the origin can be reached."),
  },
  { description: "How the origin is doing. The operator writes this." },
);

export type AeroDocument = Resource<typeof Spec, typeof Status>;

export const aeroDocument: Shape = {
  description:
    "Something that one cluster tells its peers, such as a Service that it exports. The operator writes this cluster's own, and the Relays those of others.",
  spec: Spec,
  status: Status,
  columns: [
    { name: "Link", type: "string", jsonPath: ".spec.link" },
    { name: "Topic", type: "string", jsonPath: ".spec.topic" },
    { name: "Key", type: "string", jsonPath: ".spec.key" },
    { name: "Origin", type: "string", jsonPath: ".spec.origin.name" },
    ...READY_COLUMNS,
  ],
  selectable: [".spec.link", ".spec.topic"],
};
