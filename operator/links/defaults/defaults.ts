/**
 * These functions give a link its own defaults, and write them into its spec, as the API server does with a
 * Service's `clusterIP`. So a backup has them, and a manifest that leaves them out changes nothing.
 */
import { EARLIER_DEFAULTS, type LinkDefaults } from "../../../api/fields/link-defaults.ts";
import { AERO_LINKS, type AeroLink } from "../../../api/kinds.ts";
import type { MergePatch } from "../../../api/object.ts";
import { defaultsOf } from "../../../kube/settings/link-defaults.ts";
import { isPodLease } from "../../prefixes/usage.ts";
import type { Context } from "../../reconcile/context.ts";
import { disown } from "../../reconcile/disown.ts";
import { storedRecord } from "../trust/record-store.ts";

const NEW_LINK: LinkDefaults = { mtu: 1500, encapsulation: "aero" };

export function planDefaults(context: Context, link: AeroLink): LinkDefaults {
  const { metadata, spec, status } = link;
  const record = storedRecord(context, metadata.name);
  // A link that is created again is new, unless its pods still run or it comes from a backup, whose spec is whole.
  const continues =
    status?.identity !== undefined ||
    (spec.mtu !== undefined && spec.encapsulation.type !== undefined) ||
    context.cluster.leasesByLink.get(metadata.name).some(isPodLease);
  const recorded = record && continues ? (record.defaults ?? EARLIER_DEFAULTS) : undefined;
  return status?.defaults ?? recorded ?? defaultsOf(link) ?? NEW_LINK;
}

/** Returns the link as it then is. Fails if the link has changed since it was read. */
export async function fillSpec({ api }: Context, link: AeroLink, defaults: LinkDefaults): Promise<AeroLink> {
  const { name, resourceVersion } = link.metadata;
  const spec: MergePatch<AeroLink["spec"]> = {};
  if (link.spec.mtu === undefined && defaults.mtu !== undefined) spec.mtu = defaults.mtu;
  if (link.spec.encapsulation.type === undefined) spec.encapsulation = { type: defaults.encapsulation };
  if (Object.keys(spec).length === 0) return link;
  const filled = await api.patch(AERO_LINKS, name, { metadata: { resourceVersion }, spec });
  return disown(api, AERO_LINKS, filled, { spec });
}
