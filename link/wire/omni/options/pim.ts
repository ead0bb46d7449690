/**
 * An OMNI link carries multicast group updates as a PIM Join/Prune message in a sub-option (§12.2.9 and RFC
 * 7761 §4.9.5).
 */

import { type GroupUpdate, MAX_GROUP_UPDATES } from "../../aero/group-message.ts";
import { type Address, addressBytes, familyOf, readAddress, unspecified } from "../../ip/address.ts";
import { isRoutedGroup } from "../../ip/multicast-address.ts";
import { uint16 } from "../../tlv.ts";

const JOIN_PRUNE = 0x23;
const HOLD_SECONDS = 210; // RFC 7761 §4.11
const ADDRESS_FAMILY = { 4: 1, 6: 2 } as const;
/**
 * `join` and `leave` concern the shared tree. `prune` and `graft` concern the sender's own tree, as in RFC
 * 3973.
 */
const SOURCE_FLAGS = { shared: 0b111, own: 0b000 } as const;
const NEAR = { distance: 0, onUnderlay: false } as const;

export function buildJoinPrune(upstream: Address, updates: readonly GroupUpdate[]): Buffer {
  const groups = updates.flatMap(({ group, verb }) => {
    const joined = Number(verb === "join" || verb === "graft");
    const flags = verb === "join" || verb === "leave" ? SOURCE_FLAGS.shared : SOURCE_FLAGS.own;
    return [
      encode(group, 0),
      uint16(joined),
      uint16(1 - joined),
      encode(unspecified(familyOf(group)), flags),
    ];
  });
  const counts = [Buffer.of(0, updates.length), uint16(HOLD_SECONDS)];
  return Buffer.concat([Buffer.of(JOIN_PRUNE, 0, 0, 0), encode(upstream), ...counts, ...groups]);
}

/** Nothing for any other message, or one that is malformed. Sources are not told apart: a group's first counts. */
export function parseJoinPrune(bytes: Buffer): GroupUpdate[] | undefined {
  let at = 4;
  /** Returns the bytes between the encoding type and the address, and the address. */
  const decode = (extra: 0 | 2): [Buffer, Address] | undefined => {
    const family = bytes[at] === ADDRESS_FAMILY[4] ? 4 : bytes[at] === ADDRESS_FAMILY[6] ? 6 : undefined;
    const start = at + 2 + extra;
    if (!family || bytes[at + 1] !== 0) return undefined;
    at = start + (family === 4 ? 4 : 16);
    return at > bytes.length ? undefined : [bytes.subarray(start - extra), readAddress(bytes, start, family)];
  };
  if (bytes[0] !== JOIN_PRUNE || !decode(0)) return undefined;
  const count = bytes[at + 1] ?? 0;
  at += 4;
  const updates: GroupUpdate[] = [];
  while (updates.length < Math.min(count, MAX_GROUP_UPDATES)) {
    const [, group] = decode(2) ?? [];
    if (group === undefined || !isRoutedGroup(group) || at + 4 > bytes.length) return undefined;
    const [joined, pruned] = [bytes.readUInt16BE(at), bytes.readUInt16BE(at + 2)];
    at += 4;
    const [flags] = decode(2) ?? [];
    for (let i = 1; i < joined + pruned; i++) if (!decode(2)) return undefined;
    if (!flags || joined + pruned === 0) return undefined;
    if (flags[0] === SOURCE_FLAGS.own) updates.push({ group, verb: joined ? "graft" : "prune" });
    else updates.push(joined ? { group, verb: "join", ...NEAR } : { group, verb: "leave" });
  }
  return updates.length > 0 && updates.length === count ? updates : undefined;
}

/** With `flags`, a group or a source, and otherwise a unicast address (RFC 7761 §4.9.1). */
function encode(address: Address, flags?: number): Buffer {
  const bytes = addressBytes(address);
  const masked = flags === undefined ? [] : [flags, 8 * bytes.length];
  return Buffer.concat([Buffer.of(ADDRESS_FAMILY[familyOf(address)], 0, ...masked), bytes]);
}
