/** A station that we exchange packets with, and the ways to it. */
import { createHash } from "node:crypto";
import { type Endpoint, endpointKey } from "../wire/address.ts";
import { STATION_ID_BYTES, type StationId } from "./identity.ts";

export const MAX_PATHS = 8;
export const DSCP_COUNT = 64;

/** Where a datagram goes, or where it came from. */
export interface Via {
  /** The link ID of our own underlay. */
  readonly underlay: number;
  readonly peer: Endpoint;
}

export interface Path extends Via {
  /** The largest outer packet known to get there. */
  readonly mtu: number;
  /** A probe has crossed it lately. */
  readonly proven: boolean;
}

/** What a neighbor may send from, besides the prefixes that routes accept from it. */
export interface Standing {
  /** A Server or Relay of this link, which has checked the sources of what it sends. */
  readonly trusted: boolean;
  /** A peer cluster, numbered from 1. The neighbor may send from any of that realm's prefixes. */
  readonly realm?: number;
}

export interface Neighbor extends Standing {
  readonly id: StationId;
  /** A packet from the `peer` of any of these is the neighbor's, on whichever underlay it arrives. */
  readonly paths: readonly Path[];
  /**
   * For each DSCP, a mask of the `paths` to use; a flow's hash picks among its bits. It names only
   * proven paths if there are any, and is zero if there is no way to send.
   */
  readonly choice: Uint8Array;
}

/** The `n`th set bit of the DSCP's mask, lowest first, where `n` is the hash modulo their number. */
export function choosePath({ paths, choice }: Neighbor, dscp = 0, flowHash = 0): Path | undefined {
  const mask = choice[dscp] ?? 0;
  const chosen = paths.filter((_, index) => mask & (1 << index));
  return chosen[flowHash % chosen.length];
}

/** A neighbor with one path, for every DSCP. */
export function singlePath(path: Path): Pick<Neighbor, "paths" | "choice"> {
  return { paths: [path], choice: new Uint8Array(DSCP_COUNT).fill(1) };
}

/** Names a station that is known only by where it is: one that does not say who it is, or has not yet. */
export function endpointId(peer: Endpoint): StationId {
  return createHash("sha256").update(endpointKey(peer)).digest().toString("hex", 0, STATION_ID_BYTES);
}

export function viaKey({ underlay, peer }: Via): string {
  return `${underlay} ${endpointKey(peer)}`;
}
