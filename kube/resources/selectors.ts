import type { LabelSelector } from "../../api/fields/common.ts";

type Labels = Readonly<Record<string, string>>;

/** Whether `labels` has every one of `wanted`, as with a pod's `nodeSelector`. */
export function hasLabels(labels: Labels | undefined, wanted: Labels = {}): boolean {
  return Object.entries(wanted).every(([key, value]) => labels?.[key] === value);
}

/** An empty or missing selector matches everything. */
export function matchesSelector(labels: Labels | undefined, selector: LabelSelector = {}): boolean {
  const { matchLabels, matchExpressions = [] } = selector;
  return (
    hasLabels(labels, matchLabels) &&
    matchExpressions.every(({ key, operator, values = [] }) => {
      const value = labels && Object.hasOwn(labels, key) ? labels[key] : undefined;
      if (operator === "Exists") return value !== undefined;
      if (operator === "DoesNotExist") return value === undefined;
      const listed = value !== undefined && values.includes(value);
      return operator === "In" ? listed : !listed;
    })
  );
}
