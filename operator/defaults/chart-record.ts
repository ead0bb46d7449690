/**
 * A chart record says which of the chart's values have been applied. It is an annotation on the default link, so
 * a backup includes it.
 */

import type { AeroLink } from "../../api/kinds.ts";
import { DEFAULT_LINK, GROUP } from "../../api/names.ts";
import {
  CHART_VALUES_APPLIED,
  type Condition,
  nextCondition,
  unmet,
} from "../../kube/resources/conditions.ts";
import { isValues, noneApplied, type Values } from "./chart-values.ts";

export const RECORD_ANNOTATION = `${GROUP}/chart-values`;

export interface ChartRecord {
  /** The link's own, unless the link was restored from a backup. Unset while the link is being created. */
  readonly uid?: string;
  readonly spec: Values;
  /** Unset while that family is off. */
  readonly ipv4?: Values;
  readonly ipv6?: Values;
  /** A sentence for each changed value that has not taken effect. */
  readonly refusals: readonly string[];
}

/** A damaged record counts as none. */
export function recordOf({ metadata }: AeroLink): ChartRecord | undefined {
  try {
    const record = JSON.parse(metadata.annotations?.[RECORD_ANNOTATION] ?? "");
    return isValues(record.spec) && Array.isArray(record.refusals) ? record : undefined;
  } catch {
    return undefined;
  }
}

/**
 * For a link that the operator creates again from its last spec. With no record, the user's edits would
 * look like the operator's own fields, and the chart's values would overwrite them.
 */
export function annotationsOfRecreated(name: string, spec: Values): Record<string, string> | undefined {
  const record: ChartRecord = { uid: "", spec: noneApplied(spec), refusals: [] };
  return name === DEFAULT_LINK ? { [RECORD_ANNOTATION]: JSON.stringify(record) } : undefined;
}

/** None for a link that the chart does not manage. */
export function chartConditions(link: AeroLink): Condition[] {
  const record = recordOf(link);
  if (!record) return [];
  const verdict =
    record.refusals.length > 0
      ? unmet("NotApplied", record.refusals.join(" "))
      : { ok: true, reason: "Applied", message: "Every change of the chart's values has taken effect." };
  return [nextCondition(link, CHART_VALUES_APPLIED, verdict)];
}
