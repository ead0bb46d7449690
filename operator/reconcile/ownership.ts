/** These labels and owner references mark the objects that the operator has made. */
import { AERO_LINKS, type AeroLink, CRDS, type Crd } from "../../api/kinds.ts";
import { GROUP, LABELS } from "../../api/names.ts";
import { type ApiObject, isTerminating, type Kind, type Metadata } from "../../api/object.ts";
import { hasLabels } from "../../kube/resources/selectors.ts";

export const OPERATOR = "aerolink-operator";
/** Selects what the operator has made. */
export const MANAGED = `${LABELS.managedBy}=${OPERATOR}`;
/** Holds a deleted AeroLink or AeroPrefix until no pod uses it. */
export const IN_USE_FINALIZER = `${GROUP}/in-use`;

export interface Ownership {
  readonly labels: Record<string, string>;
  readonly ownerReferences: NonNullable<Metadata["ownerReferences"]>;
}

/**
 * The labels and owners of what the operator makes for a link.
 *
 * The AeroLink CRD is a second owner. A foreground deletion collects an object's dependents at once,
 * whatever finalizers it has, but spares those with another owner. So the Servers outlive the request
 * for as long as pods need them, and the operator deletes them itself.
 */
export function ownedBy(link: AeroLink, linkCrd: Crd): Ownership {
  const { labels, ownerReferences: crdOwner } = sharedOwnership(linkCrd);
  return {
    labels: { ...labels, [LABELS.link]: link.metadata.name },
    // The garbage collector removes a reference to an owner that is going, each time we put it back.
    ownerReferences: isTerminating(link)
      ? crdOwner
      : [{ ...reference(AERO_LINKS, link), controller: true }, ...crdOwner],
  };
}

/** The labels and owner of what the operator makes for all links together. */
export function sharedOwnership(linkCrd: Crd): Ownership {
  return {
    labels: { [LABELS.name]: "aerolink", [LABELS.managedBy]: OPERATOR },
    ownerReferences: [reference(CRDS, linkCrd)],
  };
}

/** Whether the object has these labels and owners, beside any others. */
export function hasOwnership(
  { metadata }: ApiObject,
  { labels, ownerReferences = [] }: Partial<Ownership>,
): boolean {
  const owners = metadata.ownerReferences?.map(({ uid }) => uid) ?? [];
  return hasLabels(metadata.labels, labels) && ownerReferences.every(({ uid }) => owners.includes(uid));
}

export function isManaged({ metadata }: ApiObject): boolean {
  return metadata.labels?.[LABELS.managedBy] === OPERATOR;
}

export function reference(
  { apiVersion, kind }: Kind,
  { metadata }: ApiObject,
): Ownership["ownerReferences"][number] {
  return { apiVersion, kind, name: metadata.name, uid: metadata.uid };
}

/** Who has written some field of the object's spec. */
export function specManagers({ metadata }: ApiObject): (string | undefined)[] {
  const entries = (metadata.managedFields ?? []).filter(({ fieldsV1 }) => "f:spec" in (fieldsV1 ?? {}));
  return entries.map(({ manager }) => manager);
}
