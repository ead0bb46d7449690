/** This file turns an AeroLink's underlays into the settings that link/ works with. */

import { parseDscp } from "../../api/fields/traffic-class.ts";
import { PREFERENCES, type Preference, type UnderlayIds } from "../../api/fields/underlay.ts";
import type { AeroLink } from "../../api/kinds.ts";
import type { InfraStatus } from "../../api/resources/aero-link.ts";
import { type Address, parseAddress, parsePrefix } from "../../link/wire/ip/address.ts";
import type { LinkPreference } from "../../link/wire/nd/link-preference.ts";
import type { UnderlaySpec } from "../../link/wire/underlay-spec.ts";

export interface InfraUnderlay {
  readonly id: number;
  readonly addresses: readonly Address[];
}

/** One that the operator has yet to give an ID is left out. */
export function underlaySpecs(
  written: AeroLink["spec"]["underlays"] = [],
  ids: UnderlayIds = [],
): UnderlaySpec[] {
  return written.flatMap(({ name, cidr, preferences, interface: device }) => {
    const id = ids.find((it) => it.name === name)?.id;
    if (id === undefined) return [];
    const range = cidr === undefined ? undefined : parsePrefix(cidr);
    return { id, name, interface: device, cidr: range, preferences: linkPreferences(preferences) };
  });
}

export function infraUnderlays(
  underlays: InfraStatus["underlays"] = [],
  ids: UnderlayIds = [],
): InfraUnderlay[] {
  return underlays.flatMap(({ name, addresses }) => {
    const id = ids.find((it) => it.name === name)?.id;
    return id === undefined ? [] : { id, addresses: addresses.map(parseAddress) };
  });
}

/** Of a DSCP that is given by name and by number, the higher preference counts. */
function linkPreferences(written: Readonly<Record<string, Preference>> = {}): LinkPreference[] {
  const byDscp = new Map<number, number>();
  for (const [key, word] of Object.entries<Preference>({ default: "medium", ...written })) {
    const dscp = key === "default" ? 0 : parseDscp(key);
    if (dscp !== undefined) byDscp.set(dscp, Math.max(byDscp.get(dscp) ?? 0, PREFERENCES.indexOf(word)));
  }
  return Array.from(byDscp, ([dscp, preference]) => ({ dscp, preference })).sort((a, b) => a.dscp - b.dscp);
}
