/**
 * This file merges several clusters' exports into one Service, as KEP-1645's "Constraints and Conflict
 * Resolution" says.
 */
import { isDeepStrictEqual } from "node:util";
import type { Verdict } from "../../kube/resources/conditions.ts";
import { unmet } from "../../kube/resources/conditions.ts";
import { FAMILIES, type Family } from "../../link/wire/ip/address.ts";
import type { Offer, Port } from "./offer.ts";
import type { Source } from "./sources.ts";

export interface Merged {
  /** Oldest first. */
  readonly sources: readonly Source[];
  /** The oldest offer, which decides all that cannot be merged. */
  readonly leading: Offer;
  readonly ports: readonly Port[];
  /** Empty if none will do. */
  readonly families: readonly Family[];
  readonly conflict: Verdict;
}

/** By the stem of the condition's reason: the property's name for people, and its value. */
const PROPERTIES: Readonly<Record<string, readonly [string, (offer: Offer) => unknown]>> = {
  Port: [
    "ports",
    ({ ports }) =>
      new Set(
        ports.map(({ name, protocol, port, appProtocol }) => [name, protocol, port, appProtocol].join()),
      ),
  ],
  Type: ["being headless", ({ type }) => type],
  SessionAffinity: ["session affinity", ({ affinitySeconds }) => affinitySeconds !== undefined],
  SessionAffinityConfig: ["the time-out of session affinity", ({ affinitySeconds }) => affinitySeconds],
  Labels: ["exported labels", ({ labels }) => labels],
  Annotations: ["exported annotations", ({ annotations }) => annotations],
  InternalTrafficPolicy: ["internal traffic policy", ({ internalTrafficPolicy }) => internalTrafficPolicy],
  TrafficDistribution: ["traffic distribution", ({ trafficDistribution }) => trafficDistribution],
};

/**
 * `serviceFamilies` are those in which this cluster can make a virtual address. Returns undefined if no one
 * exports it.
 */
export function merge(unordered: readonly Source[], serviceFamilies: readonly Family[]): Merged | undefined {
  const sources = unordered.toSorted(
    (a, b) => a.offer.since - b.offer.since || a.identity.localeCompare(b.identity),
  );
  const [oldest] = sources;
  if (!oldest) return undefined;
  const leading = oldest.offer;
  const families = chooseFamilies(sources, leading.type === "Headless" ? FAMILIES : serviceFamilies);

  const conflicts = Object.entries(PROPERTIES).flatMap(([stem, [title, read]]) => {
    const differing = sources.filter(({ offer }) => {
      const values = [read(offer), read(leading)];
      // Two time-outs can disagree only if both exist.
      if (stem === "SessionAffinityConfig" && values.includes(undefined)) return false;
      return !isDeepStrictEqual(values[0], values[1]);
    });
    const message = `${oldest.name}, whose export is the oldest, prevails over ${namesOf(differing)} on ${title}`;
    return differing.length > 0 ? { stem, message } : [];
  });
  const missed = sources.filter(({ joined }) => !families.every((family) => joined.includes(family)));
  if (missed.length > 0) {
    conflicts.push({
      stem: "IPFamily",
      message: `no family reaches all clusters, and ${namesOf(missed)} is left out`,
    });
  }

  const conflict =
    conflicts.length === 0
      ? unmet("NoConflicts", `exported alike by ${namesOf(sources)}`)
      : {
          ok: true,
          reason: conflicts.map(({ stem }) => `${stem}Conflict`).join(","),
          message: conflicts.map(({ message }) => message).join("; "),
        };
  return { sources, leading, ports: unionOfPorts(sources), families, conflict };
}

export function namesOf(sources: readonly Source[]): string {
  return sources.map(({ name }) => name).join(", ");
}

/** No two have the same name, or the same protocol and number. */
function unionOfPorts(sources: readonly Source[]): Port[] {
  const union: Port[] = [];
  for (const port of sources.flatMap(({ offer }) => offer.ports)) {
    if (!union.some((taken) => taken.name === port.name || isSameNumber(taken, port))) union.push(port);
  }
  return union;
}

export function isSameNumber(a: Port, b: Port): boolean {
  return a.protocol === b.protocol && a.port === b.port;
}

/**
 * The families that reach the most clusters. Of those, the ones that the most Services have themselves, because
 * a pod need not listen in another. So IPv4 Services stay IPv4 unless the clusters' IPv4 ranges clash.
 */
function chooseFamilies(sources: readonly Source[], possible: readonly Family[]): Family[] {
  const reached = (family: Family): Source[] => sources.filter(({ joined }) => joined.includes(family));
  const declaring = (family: Family): Source[] =>
    reached(family).filter(({ offer }) => offer.families.includes(family));
  let best = possible.filter((family) => reached(family).length > 0);
  for (const supporters of [reached, declaring]) {
    const most = Math.max(...best.map((family) => supporters(family).length));
    best = best.filter((family) => supporters(family).length === most);
  }
  return best;
}
