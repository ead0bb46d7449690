/** The limits and names of peering, for those who must not load the schemas. */
import { createHash } from "node:crypto";
import type { AeroLink } from "./kinds.ts";

export const MAX_PEERS_PER_LINK = 64;
/** In each list of ranges of one AeroPeer. */
export const MAX_PEER_PREFIXES = 128;
/** Over all the AeroPeers of a link. */
export const MAX_PEER_PREFIXES_PER_LINK = 512;
/** The clusters that one AeroPeer leads to: itself, and those beyond it. */
export const MAX_CLUSTERS = 64;
/** The most hubs that may lie between two clusters. */
export const MAX_HUBS = 4;
export const MAX_PEER_KEYS = 4;

export const MAX_DOCUMENT_LENGTH = 256 * 1024;
export const MAX_DOCUMENT_KEY_LENGTH = 160;
/** What one peer may send, its own documents and those that it passes on together. */
export const MAX_DOCUMENTS_PER_PEER = 4096;
export const MAX_DOCUMENT_BYTES_PER_PEER = 16 * 1024 * 1024;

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
