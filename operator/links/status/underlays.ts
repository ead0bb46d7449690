/**
 * This file computes what a link's status says of its underlays: their IDs, and the Servers' and Relays'
 * addresses on them.
 */

import type { UnderlayIds } from "../../../api/fields/underlay.ts";
import type { AeroClient, AeroLink } from "../../../api/kinds.ts";
import type { InfraStatus } from "../../../api/resources/aero-link.ts";
import { MAX_UNDERLAYS } from "../../../link/wire/underlay-spec.ts";

/**
 * A new underlay takes an ID that has just been freed only if there is no other, since neighbors may still
 * associate it with the old one. An underlay for which no ID is usable is left out.
 */
export function assignUnderlayIds(
  { spec, status }: AeroLink,
  isUsable: (id: number) => boolean,
): UnderlayIds | undefined {
  if (!spec.underlays?.length) return undefined;
  const before = (status?.underlays ?? []).filter(({ id }) => isUsable(id));
  const names = spec.underlays.map(({ name }) => name);
  const free = [
    ...Array.from({ length: MAX_UNDERLAYS }, (_, id) => id).filter(
      (id) => isUsable(id) && !before.some((it) => it.id === id),
    ),
    ...before.filter(({ name }) => !names.includes(name)).map(({ id }) => id),
  ];
  return names.flatMap((name) => {
    const id = before.find((it) => it.name === name)?.id ?? free.shift();
    return id === undefined ? [] : { name, id };
  });
}

/** A Node lists only the kubelet's addresses, so the others come from the agent there. */
export function withUnderlays(
  infra: InfraStatus,
  link: AeroLink,
  client: AeroClient | undefined,
): InfraStatus {
  const underlays = (client?.status?.underlays ?? [])
    .filter(
      ({ name, addresses }) => addresses.length > 0 && link.spec.underlays?.some((it) => it.name === name),
    )
    .map(({ name, addresses }) => ({ name, addresses }));
  return underlays.length > 0 ? { ...infra, underlays } : infra;
}
