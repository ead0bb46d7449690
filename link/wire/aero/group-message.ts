/**
 * A group message tells a neighbor which multicast groups are wanted. It is our own ICMPv6 message, with the
 * verbs of PIM. docs/multicast.md has the layout.
 */

import { type Drop, drop } from "../drop.ts";
import type { Addresses } from "../ip/address.ts";
import { type Address, readAddress, writeAddress } from "../ip/address.ts";
import { icmpChecksum, inIcmpv6 } from "../ip/icmp.ts";
import type { IpPacket } from "../ip/ip.ts";
import { isRoutedGroup } from "../ip/multicast-address.ts";

export interface Interest {
  /** How many clusters lie between the sender and the nearest listener. */
  readonly distance: number;
  /** The sender has joined the underlay's multicast group that this group maps to. */
  readonly onUnderlay: boolean;
}

/** `join` and `leave` go toward the senders. `prune` stops a sender that nobody hears, and `graft` ends that. */
export type GroupUpdate = { readonly group: Address } & (
  | ({ readonly verb: "join" } & Interest)
  | { readonly verb: "leave" | "prune" | "graft" }
);

export interface GroupMessage extends Addresses {
  readonly kind: "groups";
  readonly updates: readonly GroupUpdate[];
}

export const GROUP_MESSAGE_TYPE = 200; // RFC 4443 §2.1, for private experiments.
/** With this many, a signed message fits the smallest path. */
export const MAX_GROUP_UPDATES = 32;

const VERBS = ["join", "leave", "prune", "graft"] as const;
const ON_UNDERLAY = 0x80;
const HEADER_BYTES = 8;
const RECORD_BYTES = 24;
const GROUP_OFFSET = 8;

export function parseGroupMessage(packet: IpPacket): GroupMessage | Drop {
  const { payload: bytes, source, destination } = packet;
  const count = bytes.length < HEADER_BYTES ? 0 : bytes.readUInt16BE(6);
  if (count === 0 || count > MAX_GROUP_UPDATES || HEADER_BYTES + count * RECORD_BYTES > bytes.length) {
    return drop("malformed");
  }
  if (icmpChecksum(packet, bytes) !== 0) return drop("bad_checksum");
  const updates: GroupUpdate[] = [];
  for (let index = 0; index < count; index++) {
    const record = bytes.subarray(HEADER_BYTES + index * RECORD_BYTES);
    const [verb, group] = [VERBS[record.readUInt8(0)], readAddress(record, GROUP_OFFSET)];
    if (!isRoutedGroup(group)) return drop("malformed");
    const interest = { onUnderlay: (record.readUInt8(1) & ON_UNDERLAY) !== 0, distance: record.readUInt8(2) };
    if (verb) updates.push(verb === "join" ? { group, verb, ...interest } : { group, verb });
  }
  return { kind: "groups", source, destination, updates };
}

/** A whole IPv6 packet. */
export function buildGroupMessage({ source, destination, updates }: GroupMessage): Buffer {
  const bytes = Buffer.alloc(HEADER_BYTES + updates.length * RECORD_BYTES);
  bytes.writeUInt8(GROUP_MESSAGE_TYPE, 0);
  bytes.writeUInt16BE(updates.length, 6);
  for (const [index, item] of updates.entries()) {
    const record = bytes.subarray(HEADER_BYTES + index * RECORD_BYTES);
    record.writeUInt8(VERBS.indexOf(item.verb), 0);
    if (item.verb === "join") record.set([item.onUnderlay ? ON_UNDERLAY : 0, item.distance], 1);
    writeAddress(record, GROUP_OFFSET, item.group);
  }
  return inIcmpv6(bytes, source, destination);
}
