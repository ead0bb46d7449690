/**
 * A restore from backup drops status, so these functions keep a copy of an AeroClaim's prefixes in an
 * annotation.
 */

import { AERO_CLAIMS, type AeroClaim } from "../../api/kinds.ts";
import { GROUP } from "../../api/names.ts";
import { keyOf } from "../../api/object.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { parsePrefix } from "../../link/wire/ip/address.ts";

/** Its value is `NAMESPACE/NAME UID PREFIX…`. */
export const RESERVED_ANNOTATION = `${GROUP}/reserved`;

/** What an earlier claim of this name had. None for a copy under another name, or a damaged annotation. */
export function restoredPrefixes({ metadata, spec }: AeroClaim): string[] {
  const [key, uid, ...prefixes] = metadata.annotations?.[RESERVED_ANNOTATION]?.split(" ") ?? [];
  if (key !== keyOf(metadata) || uid === metadata.uid || spec.home !== undefined) return [];
  try {
    prefixes.forEach(parsePrefix);
    return prefixes;
  } catch {
    return [];
  }
}

export async function savePrefixes(api: ApiClient, { metadata, spec, status }: AeroClaim): Promise<void> {
  // Prefixes that the spec names, or that the home cluster lends, need no copy.
  if (!status?.prefixes?.length || spec.prefixes.length > 0 || spec.home !== undefined) return;
  const text = [keyOf(metadata), metadata.uid, ...status.prefixes].join(" ");
  if (metadata.annotations?.[RESERVED_ANNOTATION] === text) return;
  const annotations = { [RESERVED_ANNOTATION]: text };
  await api.patch(AERO_CLAIMS, metadata, { metadata: { uid: metadata.uid, annotations } });
}
