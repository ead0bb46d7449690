/** This file decides which Relays hold the routes of which service prefixes (draft-templin-aerolink-55 §3.7). */

import type { AeroLink, Node } from "../../../api/kinds.ts";
import type { Verdict } from "../../../kube/resources/conditions.ts";
import { unmet } from "../../../kube/resources/conditions.ts";
import { hasLabels } from "../../../kube/resources/selectors.ts";
import { covers, parsePrefix } from "../../../link/wire/ip/address.ts";

export const SHARDED = "Sharded";
const NO_SET = 0;

type Status = NonNullable<AeroLink["status"]>;

export interface Sharding {
  readonly verdict: Verdict;
  readonly relaySets?: Status["relaySets"];
}

/** Returns undefined unless the link asks for sets. Every service prefix gets at least one Relay. */
export function planRelaySets(
  { spec }: AeroLink,
  status: Pick<Status, "prefixes" | "relays" | "peerPrefixes" | "routerPrefixes" | "tunnelPorts">,
  nodeOf: (name: string) => Node | undefined,
): Sharding | undefined {
  const { sets = [] } = spec.relays;
  if (sets.length === 0) return undefined;
  const needs = {
    AeroPeers: status.peerPrefixes?.length,
    "routers or AeroTunnels": status.routerPrefixes?.length || status.tunnelPorts?.length,
    "spec.outside": spec.outside?.mode === "relays" || spec.outside?.nonMasqueradeCIDRs?.length,
  };
  const [need] = Object.entries(needs).find(([, isThere]) => isThere) ?? [];
  if (need) {
    const message = `Every Relay holds every route, since traffic for any pod can enter at any of them, by ${need}`;
    return { verdict: unmet("NeedsEveryRoute", message) };
  }

  const groups = Map.groupBy(
    status.relays ?? [],
    ({ node }) =>
      sets.findIndex(({ nodeSelector }) => hasLabels(nodeOf(node)?.metadata.labels, nodeSelector)) + 1,
  );
  const ownerOf = (prefix: string): number =>
    sets.findIndex(
      ({ cidrs }, index) =>
        groups.has(index + 1) && cidrs.some((cidr) => covers(parsePrefix(cidr), parsePrefix(prefix))),
    ) + 1;
  const holds = (set: number, prefix: string): boolean =>
    ownerOf(prefix) === set || (ownerOf(prefix) === NO_SET && !groups.has(NO_SET));
  const relaySets = Array.from(groups, ([set, relays]) => ({
    set,
    relays: relays.map(({ id }) => id),
    prefixes: (status.prefixes ?? []).filter((prefix) => holds(set, prefix)),
  })).sort((a, b) => a.set - b.set);
  const empty = sets.findIndex((_, index) => !groups.has(index + 1));
  const verdict =
    empty < 0
      ? {
          ok: true,
          reason: "Sharded",
          message: `The routes are shared out among ${groups.size} sets of Relays`,
        }
      : unmet("EmptySet", `No Relay runs on a node of spec.relays.sets[${empty}], so others hold its routes`);
  return { verdict, relaySets };
}
