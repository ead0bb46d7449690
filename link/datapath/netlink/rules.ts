/** Policy routing rules: `struct fib_rule_hdr` and the attributes of linux/fib_rules.h. */
import {
  type Family,
  familyLength,
  familyOf,
  fullLength,
  type Prefix,
  unspecified,
} from "../../wire/ip/address.ts";
import { ADDRESS_FAMILY, Attributes, attribute, familyOfCode, type Parts } from "./message.ts";

/** Sends packets that come from `source` and carry `mark` to another routing table. */
export interface Rule {
  /** Lower goes first. */
  readonly priority: number;
  readonly source: Prefix;
  readonly mark: number;
  /** The bits of the packet's mark that count. Unset: those that are set in `mark`. */
  readonly mask?: number;
  readonly table: number;
  /** Who made it, as for a route. */
  readonly protocol: number;
}

/** The rule with which every network namespace begins, and by which the node receives anything at all. */
export function localRule(family: Family): Rule {
  const source = { address: unspecified(family), length: fullLength(family, 0) };
  return { priority: 0, source, mark: 0, table: RT_TABLE_LOCAL, protocol: RTPROT_KERNEL };
}

const RT_TABLE_LOCAL = 255;
const RTPROT_KERNEL = 2;

const FRA_SRC = 2;
const FRA_PRIORITY = 6;
const FRA_FWMARK = 10;
const FRA_TABLE = 15;
const FRA_FWMASK = 16;
const FRA_PROTOCOL = 21;
const FR_ACT_TO_TBL = 1;

/** Offsets in `struct fib_rule_hdr`. */
const AT = { family: 0, srcLength: 2, action: 7 } as const;
const HEADER_BYTES = 12;

/** Nothing for what a `Rule` cannot describe. */
export function parseRule(payload: Buffer): Rule | undefined {
  const family = familyOfCode(payload.readUInt8(AT.family));
  const attributes = new Attributes(payload, HEADER_BYTES);
  if (!family || payload[AT.action] !== FR_ACT_TO_TBL) return undefined;
  const address = attributes.address(FRA_SRC) ?? unspecified(family);
  const [mark = 0, mask = 0] = [attributes.u32(FRA_FWMARK), attributes.u32(FRA_FWMASK)];
  return {
    priority: attributes.u32(FRA_PRIORITY) ?? 0,
    source: { address, length: fullLength(family, payload.readUInt8(AT.srcLength)) },
    mark,
    ...(mask !== mark && { mask }),
    table: attributes.u32(FRA_TABLE) ?? 0,
    protocol: attributes.bytes(FRA_PROTOCOL)?.readUInt8() ?? 0,
  };
}

export function header(family: Family): Buffer {
  const bytes = Buffer.alloc(HEADER_BYTES);
  bytes[AT.family] = ADDRESS_FAMILY[family];
  return bytes;
}

export function encode({ priority, source, mark, mask = mark, table, protocol }: Rule): Parts {
  const start = header(familyOf(source.address));
  start[AT.srcLength] = familyLength(source);
  start[AT.action] = FR_ACT_TO_TBL;
  return [
    start,
    attribute.u32(FRA_PRIORITY, priority),
    attribute.address(FRA_SRC, familyLength(source) > 0 ? source.address : undefined),
    attribute.u32(FRA_FWMARK, mark),
    attribute.u32(FRA_FWMASK, mask),
    attribute.u32(FRA_TABLE, table),
    attribute.bytes(FRA_PROTOCOL, Buffer.of(protocol)),
  ];
}
