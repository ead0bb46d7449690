/** The operator's one finalizer keeps a deleted object until nothing depends on it any more. */
import { type ApiObject, isTerminating, type Kind } from "../../api/object.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { IN_USE_FINALIZER } from "./ownership.ts";

export function hasFinalizer({ metadata }: ApiObject): boolean {
  return metadata.finalizers?.includes(IN_USE_FINALIZER) ?? false;
}

/** Adds our finalizer or removes it, and returns the object as it then is. */
export async function setFinalizer<T extends ApiObject>(
  api: ApiClient,
  kind: Kind<T>,
  object: T,
  wanted: boolean,
): Promise<T> {
  if (hasFinalizer(object) === wanted || (wanted && isTerminating(object))) return object;
  const { resourceVersion, finalizers = [] } = object.metadata;
  const others = finalizers.filter((finalizer) => finalizer !== IN_USE_FINALIZER);
  const metadata = { resourceVersion, finalizers: wanted ? [...others, IN_USE_FINALIZER] : others };
  return (await api.patch<ApiObject>(kind, object.metadata, { metadata })) as T;
}
