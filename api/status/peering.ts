/** The names and timing of peering, for those who must not load the schemas. */
import { createHash } from "node:crypto";
import type { AeroLink } from "../kinds.ts";

/** A Relay reports on each peer this often, and a report that misses three turns no longer counts. */
export const REPORT_INTERVAL_MS = 6_000;

/** Reasons of a Ready condition that no wait will mend. */
export const FINAL_REFUSALS: readonly string[] = [
  "TokenUsed",
  "TokenExpired",
  "UnknownToken",
  "AlreadyPeered",
];

export const PREFIXES_ACCEPTED = "PrefixesAccepted";

/** What other clusters call this one. Nothing until the link has its identity. */
export function clusterNameOf({ spec, status }: AeroLink): string | undefined {
  return status?.identity && (spec.clusterName ?? `cluster-${status.identity.slice(0, 8)}`);
}

/** The name of an AeroDocument. `origin` is the identity of another cluster; unset, the document is ours. */
export function documentName(link: string, topic: string, key: string, origin?: string): string {
  const digest = createHash("sha256").update(JSON.stringify([link, topic, key, origin]));
  return `${topic}-${digest.digest("hex").slice(0, 24)}`;
}
