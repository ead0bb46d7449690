import type { ApiObject, Kind, MergePatch } from "../../api/object.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { isConflict } from "../../kube/client/errors.ts";
import { isValues, type Values } from "../defaults/chart-values.ts";
import { OPERATOR } from "./ownership.ts";

/** Ours: others rarely write an object twice in the moment that this takes. */
const MAX_ATTEMPTS = 3;

/**
 * Gives up the operator's ownership of the fields that `patch` has set. They then belong to nobody, as a schema's
 * defaults do, so that a server-side apply changes them without a conflict. Returns the object as it then is.
 */
export async function disown<T extends ApiObject>(
  api: ApiClient,
  kind: Kind<T>,
  object: T,
  patch: Values,
  attempts: number = MAX_ATTEMPTS,
): Promise<T> {
  const { resourceVersion, managedFields: entries = [] } = object.metadata;
  const managedFields = entries.map((entry) =>
    entry.manager === OPERATOR ? { ...entry, fieldsV1: without({ ...entry.fieldsV1 }, patch) } : entry,
  );
  const change = { metadata: { resourceVersion, managedFields } } as MergePatch<T> & object;
  try {
    return await api.patch(kind, object.metadata, change);
  } catch (error) {
    const live = isConflict(error) && attempts > 1 && (await api.get(kind, object.metadata));
    if (!live) throw error;
    return disown(api, kind, live, patch, attempts - 1);
  }
}

/** `owned` is a FieldsV1, in which an empty mapping means that the field itself is owned. */
function without(owned: Values, patch: Values): Values {
  const kept: Record<string, unknown> = { ...owned };
  for (const [key, value] of Object.entries(patch)) {
    const inner = owned[`f:${key}`];
    const rest = isValues(value) && isValues(inner) ? without(inner, value) : {};
    if (Object.keys(rest).length > 0) kept[`f:${key}`] = rest;
    else delete kept[`f:${key}`];
  }
  return kept;
}
