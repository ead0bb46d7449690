/**
 * These functions turn label selectors into the `labelSelector` of a list or watch, which may match more but never
 * less.
 */
import type { LabelSelector } from "../../../api/fields/common.ts";

type Requirement = NonNullable<LabelSelector["matchExpressions"]>[number];

/** Keeps a request's URL within what proxies in front of an API server accept. */
const MAX_QUERY_LENGTH = 2_000;
const LABEL_VALUE = /^[a-z\d]([\w.-]{0,61}[a-z\d])?$/i;
/** The query syntax has these as operators. */
const KEYWORDS: readonly string[] = ["in", "notin"];

export function isEmptySelector(selector: LabelSelector): boolean {
  return requirementsOf(selector).length === 0;
}

/** The first label that must have one of some given values. Selectors with the same one can share a query. */
export function indexLabelOf(selector: LabelSelector): string | undefined {
  return requirementsOf(selector).find(({ operator }) => operator === "In")?.key;
}

/** A query that matches whatever any of the selectors does. Nothing if that has to be every object. */
export function queryFor(selectors: readonly LabelSelector[]): string | undefined {
  const [first = [], ...others] = selectors.map(requirementsOf);
  const shared = first.flatMap((requirement) => {
    const { key, operator } = requirement;
    const alike = others.map((list) => list.find((it) => it.key === key && it.operator === operator));
    if (!alike.every((it) => it !== undefined)) return [];
    const sets = [requirement, ...alike].map(({ values }) => new Set(values));
    const values = sets.reduce((a, b) => (operator === "In" ? a.union(b) : a.intersection(b)));
    return format({ key, operator, values: [...values].sort() }) ?? [];
  });
  const query = shared.join();
  return query && query.length <= MAX_QUERY_LENGTH ? query : undefined;
}

function requirementsOf({ matchLabels = {}, matchExpressions = [] }: LabelSelector): Requirement[] {
  const equalities = Object.entries(matchLabels).map(
    ([key, value]): Requirement => ({ key, operator: "In", values: [value] }),
  );
  return [...equalities, ...matchExpressions];
}

function format({ key, operator, values = [] }: Requirement): string | undefined {
  if (KEYWORDS.includes(key)) return undefined;
  if (operator === "Exists") return key;
  if (operator === "DoesNotExist") return `!${key}`;
  // Old policies can have values that no label may have, and the API server refuses those in a query.
  if (values.length === 0 || !values.every(isQueryValue)) return undefined;
  return `${key} ${operator === "In" ? "in" : "notin"} (${values.join()})`;
}

function isQueryValue(value: string): boolean {
  return LABEL_VALUE.test(value) && !KEYWORDS.includes(value);
}
