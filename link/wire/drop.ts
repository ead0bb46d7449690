/**
 * Why a packet was discarded, on either path. The numbers index the kernel's pinned counters and
 * the names are a metric label: never reuse or rename one.
 */
export const DROP_REASONS = {
  malformed: 0,
  bad_checksum: 1,
  /** Well formed, but of a version, type or feature that this link does not use. */
  unsupported: 2,
  /** The outer source is no neighbor. */
  unknown_neighbor: 3,
  /** The sender has no right to the inner source address. */
  forged_source: 4,
  no_route: 5,
  /** Forwarding would have sent it back to where it came from. */
  loop: 6,
  too_big: 7,
  fragment_overlap: 8,
  fragment_timeout: 9,
  /** A table, queue or rate limit was reached. */
  limit: 10,
  /** A control message that this role does not take from this sender, or an answer to no question. */
  unexpected: 11,
  /** The kernel refused to rewrite or send it. */
  kernel_refused: 12,
  /** A control message with no signature, on a link that requires one. */
  unsigned: 13,
  /** Its sender is not enrolled, or no longer. */
  unknown_sender: 14,
  /** It was altered, or signed with a key that is not its sender's. */
  bad_signature: 15,
  /** It was signed for another node. */
  wrong_receiver: 16,
  replayed: 17,
  /** Its timestamp is too far from our clock. */
  expired: 18,
  /** It may date from before our start: a replay, or the first message of a sender that has yet to hear of that. */
  stale_epoch: 19,
  /** It came outside WireGuard, on an encrypted link. */
  unencrypted: 20,
  /** WireGuard has no peer for it, and none could be set up. */
  no_session: 21,
  /** Multicast that nobody has joined. */
  no_listener: 22,
  /** Multicast that a pod's policy does not allow, or a packet for an isolated pod while the policy table is missing. */
  denied: 23,
  /** An OAL fragment that is too small, or would leave a hole that is. */
  fragment_size: 24,
  /** Its Identification or MFVI is none that we have agreed with the neighbor. */
  out_of_window: 25,
  /** A further copy of an OAL packet that has arrived. */
  duplicate: 26,
  /** A GRE key, an MPLS label, or a GUE group, cookie or key ID that is not the tunnel's. */
  bad_key: 27,
  /** A tunnel's circuit breaker has stopped its traffic. */
  circuit_open: 28,
  /** It came by a device of ours that belongs to no link, such as the veth of a pod that has lost its lease. */
  unattached: 29,
  /** It is for a link-local address or group, as the node's own MLD reports and Router Solicitations are. */
  link_local: 30,
} as const;

export type DropReason = keyof typeof DROP_REASONS;

export interface Drop {
  readonly kind: "drop";
  readonly reason: DropReason;
}

export function drop(reason: DropReason): Drop {
  return { kind: "drop", reason };
}
