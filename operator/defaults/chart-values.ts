/**
 * This is a three-way merge of the chart's `defaultLink` values into an object's spec. A value that differs from
 * the one last applied takes effect, unless the field no longer holds what was applied.
 */
import { isDeepStrictEqual } from "node:util";
import type { Schema } from "../../api/crd/definitions.ts";
import type { ApiObject } from "../../api/object.ts";
import { OPERATOR } from "../reconcile/ownership.ts";

export type Values = Readonly<Record<string, unknown>>;

export interface Merge {
  /** A JSON merge patch of the spec. */
  readonly patch: Values;
  /** What counts as applied after that patch. An edited field keeps its old value here. */
  readonly applied: Values;
  /** The dotted paths of the changed values that an edit holds back. */
  readonly edited: readonly string[];
}

/** In place of an applied value: someone else set that field, so no value of it counts as unedited. */
const SET_BY_OTHERS = null;

export function mergeValues(before: Values, wanted: Values, spec: Values, schema: Schema | undefined): Merge {
  const patch: Record<string, unknown> = {};
  const applied: Record<string, unknown> = { ...wanted };
  const edited: string[] = [];
  for (const key of Object.keys({ ...before, ...wanted })) {
    const [old, next, live, field] = [before[key], wanted[key], spec[key], schema?.properties?.[key]];
    const holds = (value: unknown): boolean => isDeepStrictEqual(live, withDefaults(value, field));
    if (isDeepStrictEqual(old, next) || holds(next) || (old === SET_BY_OTHERS && next === undefined))
      continue;
    const isMapping = isValues(live) && [old, next].every((it) => it === undefined || isValues(it));
    if (holds(old) && !(isMapping && next)) {
      patch[key] = next ?? null;
    } else if (isMapping) {
      const inner = mergeValues((old ?? {}) as Values, (next ?? {}) as Values, live, field);
      if (Object.keys(inner.patch).length > 0) patch[key] = inner.patch;
      if (inner.edited.length > 0) applied[key] = inner.applied;
      edited.push(...inner.edited.map((path) => `${key}.${path}`));
    } else {
      applied[key] = old;
      edited.push(key);
    }
  }
  return { patch, applied, edited };
}

/** Forgets the applied values that the chart does not state, so that the merge leaves their fields alone. */
export function onlyStated(before: Values, wanted: Values): Values {
  const entries = Object.entries(before).filter(([key]) => key in wanted);
  return Object.fromEntries(
    entries.map(([key, old]) => {
      const next = wanted[key];
      return [key, isValues(old) && isValues(next) ? onlyStated(old, next) : old];
    }),
  );
}

/** For a spec of which any field may have been edited. */
export function noneApplied(spec: Values): Values {
  return Object.fromEntries(
    Object.entries(spec).map(([key, value]) => [key, isValues(value) ? noneApplied(value) : SET_BY_OTHERS]),
  );
}

/** For an object with no record: a field is unedited if its `managedFields` name nobody but the operator. */
export function inferApplied({ metadata, spec }: ApiObject & { spec: object }, wanted: Values): Values {
  const infer = (live: Values, owned: readonly Values[]): Values =>
    Object.fromEntries(
      Object.entries(live).map(([key, value]) => {
        const others = owned.map((fields) => fields[`f:${key}`]).filter(isValues);
        if (others.length === 0) return [key, value];
        return [key, isValues(value) ? infer(value, others) : SET_BY_OTHERS];
      }),
    );
  const owned = (metadata.managedFields ?? [])
    .filter(({ manager }) => manager !== OPERATOR)
    .map(({ fieldsV1 }) => (fieldsV1 as Values | undefined)?.["f:spec"])
    .filter(isValues);
  return onlyStated(infer(spec as Values, owned), wanted);
}

/** What the API server stores when it is given this value. */
function withDefaults(given: unknown, schema: Schema | undefined): unknown {
  const value = given === undefined ? schema?.default : given;
  if (Array.isArray(value)) return value.map((item) => withDefaults(item, schema?.items));
  if (!isValues(value)) return value;
  const keys = Object.keys({ ...schema?.properties, ...value });
  const entries = keys.map((key) => [key, withDefaults(value[key], schema?.properties?.[key])]);
  return Object.fromEntries(entries.filter(([, field]) => field !== undefined));
}

/** Returns the schema with these values as the defaults of their fields. */
export function withOwnDefaults(schema: Schema | undefined, defaults: Values): Schema {
  const fields = Object.entries(defaults).map(([key, value]) => {
    const field = schema?.properties?.[key];
    return [key, isValues(value) ? withOwnDefaults(field, value) : { ...field, default: value }];
  });
  return { ...schema, properties: { ...schema?.properties, ...Object.fromEntries(fields) } };
}

export function isValues(value: unknown): value is Values {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}
