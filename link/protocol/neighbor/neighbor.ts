/** A neighbor is an AERO node that a role exchanges packets with. Its entry holds the paths that lead to it. */
import { createHash } from "node:crypto";
import type { Via } from "../../core/datagram.ts";
import { drawSlot, flowHash, isMatch } from "../../core/flow-hash.ts";
import type { LinkNeighbor } from "../../encap/context.ts";
import { NODE_ID_BYTES, type NodeId } from "../../wire/aero/identity.ts";
import { FORMS, type Form } from "../../wire/encap/config.ts";
import type { Template } from "../../wire/encap/format.ts";
import { type Endpoint, endpointKey, type Family, sameEndpoint } from "../../wire/ip/address.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import type { TrafficMatch } from "../../wire/omni/options/traffic-selector.ts";

export const MAX_PATHS = 8;
export const DSCP_COUNT = 64;

/**
 * A path is one of our underlays and an endpoint of the neighbor. It carries the link's own encapsulation, and a
 * tunnel format too where paths/format-paths.ts has proven one.
 */
export interface Path extends Via {
  /** The largest outer packet known to get there. */
  readonly mtu: number;
  /** A probe has crossed it lately. */
  readonly proven: boolean;
}

/** What a neighbor may send from, besides the prefixes that routes accept from it. */
export interface NeighborTrust {
  /** A Server or Relay of this link, which has checked the sources of what it sends. */
  readonly trusted: boolean;
  /** A peer cluster, numbered from 1. The neighbor may send from any of that cluster's prefixes. */
  readonly clusterId?: number;
  /** Packets pass from one peer cluster to another only if both have this. */
  readonly transit?: boolean;
}

/** Takes some traffic by other paths than its DSCP would. */
export interface PathRule extends TrafficMatch {
  /** Of `paths`. */
  readonly mask: number;
  /** Each of them gets a copy. Otherwise a flow's hash picks one. */
  readonly copies: boolean;
}

export interface Neighbor extends NeighborTrust, LinkNeighbor {
  /** A packet from the `peer` of any of these is the neighbor's, on whichever underlay it arrives. */
  readonly paths: readonly Path[];
  /**
   * For each DSCP, a mask of the `paths` to use; a flow's hash picks among its bits. It names only
   * proven paths if there are any, and is zero if no path can be used.
   */
  readonly choice: Uint8Array;
  /** The first that matches a packet counts. */
  readonly rules?: readonly PathRule[];
  /** Set while its direct data uses the link's tunnel format: in the kernel by this template, or only in user space. */
  readonly format?: Template | "slow";
  /** What `encapsulation.type: auto` has proven. A path that has no entry here has no form. */
  readonly forms?: readonly PathForms[];
}

/** A packet takes the first form that suits it and has room for it, or else the link's own encapsulation. */
export interface PathForms extends Via {
  /** The inner families that are sent with no tunnel, if both addresses allow that (wire/encap/plain.ts). */
  readonly plain: readonly Family[];
  /** The inner families that are sent in VXLAN framing. */
  readonly vxlan: readonly Family[];
  /** Others can send from the peer's address, so no form is accepted from it either. */
  readonly isShared?: true;
}

export function formsOn({ forms }: Pick<Neighbor, "forms">, { underlay, peer }: Via): PathForms | undefined {
  return forms?.find((each) => each.underlay === underlay && sameEndpoint(each.peer, peer));
}

/** Those that the path has for any family, the fastest first. */
export function formsIn(proven: PathForms): Form[] {
  return FORMS.filter((form) => proven[form].length > 0);
}

/** None if no path can be used, and more than one if the packet is to be copied. */
export function pathsFor(neighbor: Neighbor, packet: IpPacket): Path[] {
  const { paths, choice, rules } = neighbor;
  const rule = rules?.find((each) => isMatch(each, packet));
  if (rule?.copies) return paths.filter((_, slot) => (rule.mask >> slot) & 1);
  const mask = rule?.mask ?? choice[packet.trafficClass >> 2] ?? 0;
  const path = paths[drawSlot(mask, paths.length > 1 ? flowHash(packet) : 0)];
  return path ? [path] : [];
}

export function choosePath({ paths, choice }: Neighbor, dscp = 0, flow = 0): Path | undefined {
  return paths[drawSlot(choice[dscp] ?? 0, flow)];
}

export function isInfraNeighbor({ trusted, clusterId }: NeighborTrust): boolean {
  return trusted || clusterId !== undefined;
}

/** The ID of a node whose messages have no signature block, and which is therefore known only by its endpoint. */
export function endpointId(peer: Endpoint): NodeId {
  return createHash("sha256").update(endpointKey(peer)).digest().toString("hex", 0, NODE_ID_BYTES);
}
