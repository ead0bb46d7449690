/** These functions read the fields of a link's spec that the operator fills in, also before it has done so. */
import { EARLIER_DEFAULTS, type LinkDefaults } from "../../api/fields/link-defaults.ts";
import type { AeroLink } from "../../api/kinds.ts";

/** Returns undefined for a link that no operator has seen yet. */
export function defaultsOf({ status }: AeroLink): LinkDefaults | undefined {
  return status && (status.defaults ?? EARLIER_DEFAULTS);
}

/** Returns undefined while a new link waits for its nodes' reports. */
export function mtuOf(link: AeroLink): number | undefined {
  return link.spec.mtu ?? defaultsOf(link)?.mtu;
}
