/**
 * These functions write whole objects, and only when they are not as planned. Server-side apply will not do: it
 * fails on a field that a cluster's own, older CRD lacks, and it would take over a user's object of the same
 * name.
 */
import { createHash } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { GROUP } from "../../api/names.ts";
import { type ApiObject, type Draft, type Kind, keyOf, type MergePatch } from "../../api/object.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import type { Condition } from "../../kube/resources/conditions.ts";
import { isManaged } from "../reconcile/ownership.ts";

/**
 * A digest of the plan that an object was written from. Without it, a field that has left the plan would go
 * unnoticed.
 */
const DIGEST_ANNOTATION = `${GROUP}/digest`;

export async function ensure<T extends ApiObject>(
  api: ApiClient,
  kind: Kind<T>,
  plan: Draft<NoInfer<T>>,
  cached: T | undefined,
): Promise<T> {
  const text = JSON.stringify(plan);
  const draft = JSON.parse(text) as Draft<T> & ApiObject;
  const digest = createHash("sha256").update(text).digest("hex").slice(0, 16);
  draft.metadata.annotations = { ...draft.metadata.annotations, [DIGEST_ANNOTATION]: digest };

  // The cache may not have seen our own last write yet.
  const present = cached ?? (await api.get(kind, draft.metadata));
  if (!present) return api.create(kind, draft);
  if (!isManaged(present))
    throw new Error(`${kind.kind} ${keyOf(draft.metadata)} exists, and is not Aerolink's`);
  if (includes(present, draft)) return present;
  const { resourceVersion, finalizers } = present.metadata;
  return api.replace(kind, { ...draft, metadata: { ...draft.metadata, resourceVersion, finalizers } });
}

/** Ensures the planned objects, then deletes the others. Returns the former, in the order of their plans. */
export async function ensureOnly<T extends ApiObject>(
  api: ApiClient,
  kind: Kind<T>,
  plans: readonly Draft<NoInfer<T>>[],
  cached: readonly T[],
): Promise<T[]> {
  const unplanned = new Map(cached.map((object) => [object.metadata.name, object]));
  const written: T[] = [];
  for (const plan of new Map(plans.map((each) => [each.metadata.name, each])).values()) {
    written.push(await ensure(api, kind, plan, unplanned.get(plan.metadata.name)));
    unplanned.delete(plan.metadata.name);
  }
  for (const { metadata } of unplanned.values()) await api.delete(kind, metadata, { uid: metadata.uid });
  return written;
}

export async function ensureStatus<T extends ApiObject & { status?: { conditions?: Condition[] } }>(
  api: ApiClient,
  kind: Kind<T>,
  object: T,
  status: NonNullable<T["status"]>,
): Promise<void> {
  if (isDeepStrictEqual(status, object.status)) return;
  const patch = { metadata: { resourceVersion: object.metadata.resourceVersion }, status };
  await api.patch(kind, object.metadata, patch as MergePatch<T> & object, "status");
}

/** Whether `present` has all of `wanted`, beside whatever the API server has filled in. */
function includes(present: unknown, wanted: unknown): boolean {
  if (typeof wanted !== "object" || wanted === null) return present === wanted;
  const fields = (present ?? []) as Record<string, unknown>;
  if (Array.isArray(wanted) && fields.length !== wanted.length) return false;
  return Object.entries(wanted).every(([key, value]) => includes(fields[key], value));
}
