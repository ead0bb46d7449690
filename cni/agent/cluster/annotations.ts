/** These functions read what a pod asks for in its annotations, and write the annotation that lists its prefixes. */
import { parseDscp } from "../../../api/fields/traffic-class.ts";
import { ANNOTATIONS, DEFAULT_LINK } from "../../../api/names.ts";
import { claimNameOf } from "../../../kube/resources/claims.ts";
import type { Want } from "../../../link/protocol/model.ts";
import { FAMILIES, type Family, formatPrefix } from "../../../link/wire/ip/address.ts";
import { type CallError, refusal } from "../../protocol/methods.ts";
import { type PodAllocation, prefixesOf } from "../state/allocation.ts";

export type Annotations = Readonly<Record<string, string | undefined>>;

export const BANDWIDTH_ANNOTATIONS = {
  ingress: "kubernetes.io/ingress-bandwidth",
  egress: "kubernetes.io/egress-bandwidth",
} as const;

const LENGTHS = {
  4: { key: ANNOTATIONS.ipv4PrefixLength, max: 32, example: 28 },
  6: { key: ANNOTATIONS.prefixLength, max: 64, example: 56 },
} as const;
const DNS_LABEL = /^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$/;
const OBJECT_NAME = /^[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?$/;
const MAX_QUOTED_LENGTH = 64;

export function linkOf(annotations: Annotations, otherwise = DEFAULT_LINK): string {
  const link = annotations[ANNOTATIONS.link]?.trim() ?? otherwise;
  if (DNS_LABEL.test(link)) return link;
  throw invalid(ANNOTATIONS.link, link, "the name of an AeroLink");
}

export function claimOf(pod: string, annotations: Annotations): string | undefined {
  const claim = claimNameOf(pod, annotations);
  if (claim === undefined || OBJECT_NAME.test(claim)) return claim;
  const key = ANNOTATIONS.claim in annotations ? ANNOTATIONS.claim : ANNOTATIONS.claimTemplate;
  throw invalid(key, annotations[key] ?? "", "a name for an AeroClaim of the pod's own namespace");
}

/** `families` are those that the node can use. A pod that asks for IPv6 by name is refused where that is off. */
export function wantsOf(annotations: Annotations, families: readonly Family[] = FAMILIES): Want[] {
  if (!families.includes(6) && (ANNOTATIONS.prefixLength in annotations || servePrefixOf(annotations))) {
    const key = servePrefixOf(annotations) ? ANNOTATIONS.servePrefix : ANNOTATIONS.prefixLength;
    throw refusal(`annotation ${key} needs IPv6, which is off on this node`);
  }
  return families.map((family) => wantOf(annotations, family));
}

/** Names the annotations behind a request, for an error message. Empty if there are none. */
export function describeWants(wants: readonly Want[]): string {
  const asked = wants.flatMap(({ family, length }) =>
    length ? `${LENGTHS[family].key} is "${length}"` : [],
  );
  return asked.length > 0 ? ` (annotation ${asked.join(", and ")})` : "";
}

export function servePrefixOf(annotations: Annotations): boolean {
  const text = annotations[ANNOTATIONS.servePrefix]?.trim() ?? "false";
  if (text === "true" || text === "false") return text === "true";
  throw invalid(ANNOTATIONS.servePrefix, text, '"true" or "false"');
}

/** The DSCP for all that the pod sends, if it asks for one. */
export function trafficClassOf(annotations: Annotations): number | undefined {
  const text = annotations[ANNOTATIONS.trafficClass]?.trim();
  if (text === undefined) return undefined;
  const dscp = parseDscp(text);
  if (dscp !== undefined) return dscp;
  throw invalid(
    ANNOTATIONS.trafficClass,
    text,
    'a DSCP, such as "EF", "AF41", "CS1" or a number from 0 to 63',
  );
}

function wantOf(annotations: Annotations, family: Family): Want {
  const { key, max, example } = LENGTHS[family];
  const text = annotations[key]?.trim();
  if (text === undefined) return { family };
  const length = Number(text);
  if (/^\d{1,3}$/.test(text) && length >= 1 && length <= max) return { family, length };
  throw invalid(key, text, `a whole number from 1 to ${max}, such as "${example}"`);
}

export function invalid(key: string, value: string, expected: string): CallError {
  const quoted = JSON.stringify(value.slice(0, MAX_QUOTED_LENGTH).toWellFormed());
  return refusal(`annotation ${key} is ${quoted}, but must be ${expected}`);
}

/** The value of `aerolink.dev/prefixes` for the allocations of one pod: its newest sandbox's, in order of ADD. */
export function prefixesAnnotation(allocations: readonly PodAllocation[]): string {
  const ordered = allocations.toSorted((a, b) => a.sandbox.addedAt - b.sandbox.addedAt);
  const newest = ordered.at(-1)?.sandbox.container;
  return ordered
    .filter(({ sandbox }) => sandbox.container === newest)
    .flatMap((allocation) => prefixesOf(allocation).map(formatPrefix))
    .join(",");
}
