/** These types and functions cover what all Kubernetes objects have in common, in their JSON form. */
import { isDeepStrictEqual } from "node:util";
import type { V1ObjectMeta } from "@kubernetes/client-node";
import { MIRROR_ANNOTATION } from "./names.ts";

/** The client library's types call timestamps dates. In JSON they are strings. */
export type Wire<T> = T extends Date ? string : T extends object ? { [Key in keyof T]: Wire<T[Key]> } : T;

export interface Metadata extends Wire<V1ObjectMeta> {
  name: string;
  uid: string;
  resourceVersion: string;
  creationTimestamp: string;
}

/** An object that the API server has stored. */
export interface ApiObject {
  metadata: Metadata;
}

type DeepPartial<T> = T extends object ? { [Key in keyof T]?: DeepPartial<T[Key]> } : T;

/** An object to be written: the API server fills in defaults, and the client its kind. */
export type Draft<T extends ApiObject> = DeepPartial<T> & { metadata: { name: string } };

/** A JSON merge patch (RFC 7386): `null` removes a field, and a list is replaced whole. */
export type MergePatch<T> = T extends readonly unknown[]
  ? T
  : T extends object
    ? { [Key in keyof T]?: MergePatch<T[Key]> | null }
    : T;

/** A cluster-scoped object's name, or anything with a name and namespace, such as `metadata`. */
export type Ref = string | { readonly name: string; readonly namespace?: string };

/** A Kind says where the API serves objects of type `T`. */
export interface Kind<T extends ApiObject = ApiObject> {
  readonly apiVersion: string;
  readonly kind: string;
  readonly plural: string;
  /** Never set: it lets the compiler infer `T` from a kind. */
  readonly type?: T;
}

/** `name`, or `namespace/name`. */
export function keyOf(ref: Ref): string {
  if (typeof ref === "string") return ref;
  return ref.namespace ? `${ref.namespace}/${ref.name}` : ref.name;
}

/** Whether something would replace the object if it were deleted. */
export function hasController({ metadata }: ApiObject): boolean {
  return metadata.ownerReferences?.some(({ controller }) => controller) ?? false;
}

export function isTerminating(object: ApiObject): boolean {
  return object.metadata.deletionTimestamp !== undefined;
}

/** A static pod has two UIDs: the API server's, and the one by which the kubelet and the CNI know it. */
export function hasUid({ metadata }: ApiObject, uid: string): boolean {
  return metadata.uid === uid || metadata.annotations?.[MIRROR_ANNOTATION] === uid;
}

/** Returns the least metadata that a cache must keep. */
export function bareMetadata({
  name,
  namespace,
  uid,
  resourceVersion,
  creationTimestamp,
}: Metadata): Metadata {
  return { name, namespace, uid, resourceVersion, creationTimestamp };
}

/** Whether writing `draft` would change nothing. The round trip drops keys with no value, as the API server does. */
export function isStoredAs(draft: object, stored: object | undefined): boolean {
  return isDeepStrictEqual(JSON.parse(JSON.stringify(draft)), stored);
}

/** Sorts the oldest first. Times are in whole seconds, so the name breaks a tie. */
export function byAge(a: ApiObject, b: ApiObject): number {
  return (
    a.metadata.creationTimestamp.localeCompare(b.metadata.creationTimestamp) ||
    a.metadata.name.localeCompare(b.metadata.name)
  );
}
