/**
 * These are the parts that resource schemas share. Each schema yields a CRD, a TypeScript type and a validator.
 */
import Type, { type Static, type TObject, type TSchema } from "typebox";
import { DEFAULT_LINK, MAX_INFRA_NODES } from "../names.ts";
import type { ApiObject, Kind } from "../object.ts";

export interface Column {
  readonly name: string;
  readonly type: "string" | "integer" | "date";
  readonly jsonPath: string;
  /** 1: shown only with `-o wide`. */
  readonly priority?: 1;
}

/** A Shape is all that a kind's CRD says about it, except for its names. */
export interface Shape {
  /** Unset: cluster-scoped. */
  readonly namespaced?: boolean;
  readonly description: string;
  readonly spec: TObject;
  readonly status: TObject;
  readonly columns: readonly Column[];
  /** Fields that a field selector may name. */
  readonly selectable: readonly string[];
  /** Rules on the whole object, which alone can see its name. */
  readonly rules?: readonly Rule[];
}

export interface Definition extends Shape {
  readonly kind: Kind;
}

/** A CEL rule, which the API server checks. */
export interface Rule {
  readonly rule: string;
  readonly message: string;
  /** A better message, which can quote the value. */
  readonly messageExpression?: string;
  readonly fieldPath?: string;
}

/** An object as it is read. A field that has a default is always there, though a manifest may omit it. */
export interface Resource<Spec extends TSchema, Status extends TSchema> extends ApiObject {
  spec: Static<Spec>;
  status?: Static<Status>;
}

export function rules(...list: Rule[]): { "x-kubernetes-validations": Rule[] } {
  return { "x-kubernetes-validations": list };
}

export function immutable(field: string): Rule {
  return { rule: "self == oldSelf", message: `${field} cannot be changed` };
}

export const MAX_CIDR_LENGTH = 49;
export const MAX_ADDRESSES = 8;
export const DNS_LABEL = "^[a-z0-9]([-a-z0-9]*[a-z0-9])?$";
const MAX_LABELS = 32;

export const CIDR_RULES: readonly Rule[] = [
  { rule: "isCIDR(self)", message: "must be a CIDR such as 10.244.0.0/16 or fd12:3456:7800::/40" },
  {
    rule: "!isCIDR(self) || cidr(self) == cidr(self).masked()",
    message: "has host bits set: the bits past the length must be zero",
  },
];

/** A range that a user writes. */
export const Cidr = Type.String({ maxLength: MAX_CIDR_LENGTH, ...rules(...CIDR_RULES) });
/** A range that Aerolink writes itself, and that therefore needs no rules. */
export const ReportedCidr = Type.String({ maxLength: MAX_CIDR_LENGTH });

export function cidr(description: string): Type.TString {
  return Type.String({ description, maxLength: MAX_CIDR_LENGTH, ...rules(...CIDR_RULES) });
}

export function reportedCidrs(
  description: string,
  maxItems: number,
): Type.TOptional<Type.TArray<Type.TString>> {
  return Type.Optional(Type.Array(ReportedCidr, { description, maxItems }));
}

/** A boolean that may be left out. */
export function flag(description: string): Type.TOptional<Type.TBoolean> {
  return Type.Optional(Type.Boolean({ description }));
}

/** An integer that may be left out. */
export function bounded(
  description: string,
  minimum: number,
  maximum: number,
): Type.TOptional<Type.TInteger> {
  return Type.Optional(Type.Integer({ description, minimum, maximum }));
}

export function linkName(description: string, options: object = {}): Type.TString {
  return Type.String({ description, maxLength: 63, pattern: DNS_LABEL, ...options });
}

/** The `link` of a spec. */
export function ownLink(description: string): Type.TString {
  return linkName(`${description} Cannot be changed.`, {
    default: DEFAULT_LINK,
    ...rules(immutable("link")),
  });
}

export function addresses(description: string): Type.TArray<Type.TString> {
  const address = Type.String({
    maxLength: 45,
    ...rules({ rule: "isIP(self)", message: "must be an IP address" }),
  });
  return Type.Array(address, { description, maxItems: MAX_ADDRESSES });
}

export function labels(description: string): Type.TUnsafe<Record<string, string>> {
  return Type.Unsafe<Record<string, string>>({
    type: "object",
    description,
    maxProperties: MAX_LABELS,
    additionalProperties: {
      type: "string",
      maxLength: 63,
      pattern: "^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$",
    },
  });
}

const Requirement = Type.Object(
  {
    key: Type.String({ description: "The label's key.", minLength: 1, maxLength: 317 }),
    operator: Type.Enum(["In", "NotIn", "Exists", "DoesNotExist"], {
      description: "How the label is tested.",
    }),
    values: Type.Optional(
      Type.Array(Type.String({ maxLength: 63 }), {
        description: "The values for In and NotIn.",
        maxItems: 256,
      }),
    ),
  },
  rules({
    rule: "(self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)",
    message: "In and NotIn need values; Exists and DoesNotExist take none",
  }),
);

export const SELECTOR_FIELDS = {
  matchLabels: Type.Optional(labels("Labels that must all be present, with these values.")),
  matchExpressions: Type.Optional(
    Type.Array(Requirement, { description: "Requirements that must all hold.", maxItems: MAX_LABELS }),
  ),
};
export type LabelSelector = Static<TObject<typeof SELECTOR_FIELDS>>;

export const CONDITION_FIELDS = {
  type: Type.String({ description: "What the condition is about.", maxLength: 316 }),
  status: Type.Enum(["True", "False", "Unknown"], { description: "Whether it holds." }),
  reason: Type.String({ description: "The cause, in one word for programs.", maxLength: 1024 }),
  message: Type.String({ description: "The cause, for people.", maxLength: 32_768 }),
};

const Condition = Type.Object({
  ...CONDITION_FIELDS,
  observedGeneration: Type.Optional(
    Type.Integer({ description: "The generation that was judged.", format: "int64" }),
  ),
  lastTransitionTime: Type.String({ description: "When the status last changed.", format: "date-time" }),
});
export type Condition = Static<typeof Condition>;

export function conditions(description: string): Type.TOptional<Type.TArray<typeof Condition>> {
  return Type.Optional(
    Type.Array(Condition, {
      description,
      maxItems: 16,
      "x-kubernetes-list-type": "map",
      "x-kubernetes-list-map-keys": ["type"],
    }),
  );
}

/** A report from each Relay, by its node. */
export function relayReports<Report extends TSchema>(report: Report, description: string) {
  const map = {
    type: "object",
    description,
    maxProperties: 4 * MAX_INFRA_NODES,
    additionalProperties: report,
  };
  return Type.Optional(Type.Unsafe<Record<string, Static<Report>>>(map));
}

export const observedGeneration = Type.Optional(
  Type.Integer({ description: "The generation of the spec that this status describes.", format: "int64" }),
);

const READY_PATH = '.status.conditions[?(@.type=="Ready")]';
export const READY_COLUMNS: readonly Column[] = [
  { name: "Ready", type: "string", jsonPath: `${READY_PATH}.status` },
  { name: "Reason", type: "string", jsonPath: `${READY_PATH}.reason` },
  { name: "Message", type: "string", jsonPath: `${READY_PATH}.message`, priority: 1 },
];
