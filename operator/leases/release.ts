import { AERO_LEASES, type AeroLease } from "../../api/kinds.ts";
import { RELEASED_ANNOTATION } from "../../ipam/database.ts";
import { recordRests } from "../../ipam/rest-record.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { isInvalid, isNotFound } from "../../kube/client/errors.ts";
import { parsePrefix } from "../../link/wire/ip/address.ts";

/** Deletes that very lease, never the next holder's of the same name. Returns false if it was gone already. */
export async function release(
  api: ApiClient,
  { metadata: { name, uid }, spec }: AeroLease,
): Promise<boolean> {
  await recordRests(api, spec.link, [parsePrefix(spec.prefix)]);
  try {
    // Servers take a deletion without this mark for an accident, and undo it.
    await api.patch(AERO_LEASES, name, { metadata: { uid, annotations: { [RELEASED_ANNOTATION]: "true" } } });
  } catch (error) {
    // A patch for another UID is refused as an attempt to change it.
    if (isNotFound(error) || isInvalid(error)) return false;
    throw error;
  }
  return api.delete(AERO_LEASES, name, { uid });
}
