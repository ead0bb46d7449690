import { type ApiObject, isTerminating, type Kind } from "../../api/object.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { IN_USE_FINALIZER } from "./ownership.ts";

export function isHeld({ metadata }: ApiObject): boolean {
  return metadata.finalizers?.includes(IN_USE_FINALIZER) ?? false;
}

/** Adds our finalizer or removes it, and returns the object as it then is. */
export async function setHeld<T extends ApiObject>(
  api: ApiClient,
  kind: Kind<T>,
  object: T,
  held: boolean,
): Promise<T> {
  if (isHeld(object) === held || (held && isTerminating(object))) return object;
  const { resourceVersion, finalizers = [] } = object.metadata;
  const others = finalizers.filter((finalizer) => finalizer !== IN_USE_FINALIZER);
  const metadata = { resourceVersion, finalizers: held ? [...others, IN_USE_FINALIZER] : others };
  return (await api.patch<ApiObject>(kind, object.metadata, { metadata })) as T;
}
