/** Policy routing rules: `struct fib_rule_hdr` and the attributes of linux/fib_rules.h. */
import { type Family, familyLength, familyOf, fullLength, type Prefix } from "../../wire/address.ts";
import { ADDRESS_FAMILY, Attributes, attribute, familyOfCode, type Request } from "./message.ts";

/** Sends packets that come from `source` and carry `mark` to another routing table. */
export interface Rule {
  /** Lower goes first. */
  readonly priority: number;
  readonly source: Prefix;
  /** The bits that must be set. The others do not matter. */
  readonly mark: number;
  readonly table: number;
  /** Who made it, as for a route. */
  readonly protocol: number;
}

const RTM_NEWRULE = 32;
const RTM_DELRULE = 33;
const RTM_GETRULE = 34;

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

export function listRulesRequest(family: Family): Request {
  return { type: RTM_GETRULE, mode: "dump", parts: [header(family)] };
}

export function addRuleRequest(rule: Rule): Request {
  return { type: RTM_NEWRULE, mode: "create", parts: encode(rule) };
}

export function deleteRuleRequest(rule: Rule): Request {
  return { type: RTM_DELRULE, mode: "once", parts: encode(rule) };
}

/** Nothing for what a `Rule` cannot describe. */
export function parseRule(payload: Buffer): Rule | undefined {
  const family = familyOfCode(payload.readUInt8(AT.family));
  const attributes = new Attributes(payload, HEADER_BYTES);
  const address = attributes.address(FRA_SRC);
  const mark = attributes.u32(FRA_FWMARK);
  if (!family || address === undefined || mark === undefined) return undefined;
  if (payload[AT.action] !== FR_ACT_TO_TBL || attributes.u32(FRA_FWMASK) !== mark) return undefined;
  return {
    priority: attributes.u32(FRA_PRIORITY) ?? 0,
    source: { address, length: fullLength(family, payload.readUInt8(AT.srcLength)) },
    mark,
    table: attributes.u32(FRA_TABLE) ?? 0,
    protocol: attributes.bytes(FRA_PROTOCOL)?.readUInt8() ?? 0,
  };
}

function header(family: Family): Buffer {
  const bytes = Buffer.alloc(HEADER_BYTES);
  bytes[AT.family] = ADDRESS_FAMILY[family];
  return bytes;
}

function encode({ priority, source, mark, table, protocol }: Rule): (Buffer | undefined)[] {
  const start = header(familyOf(source.address));
  start[AT.srcLength] = familyLength(source);
  start[AT.action] = FR_ACT_TO_TBL;
  return [
    start,
    attribute.u32(FRA_PRIORITY, priority),
    attribute.address(FRA_SRC, source.address),
    attribute.u32(FRA_FWMARK, mark),
    attribute.u32(FRA_FWMASK, mark),
    attribute.u32(FRA_TABLE, table),
    attribute.bytes(FRA_PROTOCOL, Buffer.of(protocol)),
  ];
}
