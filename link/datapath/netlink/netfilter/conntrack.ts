/** These functions read and change the kernel's table of tracked connections, over netlink. */
import { readFileSync } from "node:fs";
import { addressBytes, contains, familyLength, familyOf, type Prefix } from "../../../wire/ip/address.ts";
import { sysctlFile } from "../../sysctl.ts";
import { ADDRESS_FAMILY, Attributes, attribute, type Parts } from "../message.ts";
import {
  buildFlow,
  buildSource,
  buildTuple,
  CTA,
  type Flow,
  parseFlow,
  type TrackedFlow,
  type Tuple,
} from "./conntrack-entry.ts";
import { NETFILTER_HEADER_BYTES, Netfilter } from "./netfilter.ts";

export interface ConntrackUsage {
  readonly entries: number;
  /** `nf_conntrack_max`. */
  readonly limit: number;
}

/** The bits of a conntrack mark that `mask` selects, and their values. */
export interface MarkBits {
  readonly mark: number;
  readonly mask: number;
}

const AF_UNSPEC = 0;
const SUBSYSTEM = 1 << 8; // NFNL_SUBSYS_CTNETLINK
const IPCTNL_MSG_CT_NEW = SUBSYSTEM | 0;
const IPCTNL_MSG_CT_GET = SUBSYSTEM | 1;
const IPCTNL_MSG_CT_DELETE = SUBSYSTEM | 2;
const CTA_FILTER_ORIG_FLAGS = 1;
const CTA_FILTER_REPLY_FLAGS = 2;
const CTA_FILTER_F_CTA_IP_SRC = 1;

/** Of this network namespace. It costs the same however full the table is. */
export function conntrackUsage(): ConntrackUsage {
  const read = (name: string): number =>
    Number(readFileSync(sysctlFile(`netfilter/nf_conntrack_${name}`), "utf8"));
  // A limit of 0 stands for none.
  return { entries: read("count"), limit: read("max") || Number.POSITIVE_INFINITY };
}

/** The connections with an end in one of the prefixes, be it behind a Service's address. */
export async function* listFlows(prefixes: readonly Prefix[]): AsyncGenerator<TrackedFlow> {
  for await (const { flow } of entriesIn(prefixes)) yield flow;
}

/** Tells conntrack of running flows. One whose tuple it knows already, in either direction, is left as it is. */
export function createFlows(flows: Iterable<Flow>): void {
  using netfilter = new Netfilter();
  for (const flow of flows) create(netfilter, flow);
}

/** The same, but each takes the place of the entry that its replies match. */
export function replaceFlows(flows: Iterable<Flow>): void {
  using netfilter = new Netfilter();
  for (const flow of flows) {
    netfilter.ask("delete a connection", familyCodeOf(flow), {
      type: IPCTNL_MSG_CT_DELETE,
      mode: "once",
      parts: [buildTuple("reply", flow.protocol, flow.reply)],
    });
    create(netfilter, flow);
  }
}

/** Deletes every connection with an end in one of the prefixes, be it behind a Service's address. */
export function forgetFlows(prefixes: readonly Prefix[]): Promise<void> {
  return deleteFlows(prefixes, () => true);
}

/** The same for those of them that `isChosen` picks. */
export async function deleteFlows(
  prefixes: readonly Prefix[],
  isChosen: (flow: TrackedFlow) => boolean,
): Promise<void> {
  using netfilter = new Netfilter();
  for await (const { flow, entry } of entriesIn(prefixes)) {
    if (!isChosen(flow)) continue;
    netfilter.ask("delete a connection", familyCodeOf(flow), {
      type: IPCTNL_MSG_CT_DELETE,
      mode: "once",
      parts: [...keyOf(entry), attribute.bytes(CTA.ID, entry.bytes(CTA.ID))],
    });
  }
}

/** Sets the bits of `replacement` in the mark of every connection whose mark has the bits of `match`. */
export async function replaceMarks(match: MarkBits, replacement: MarkBits): Promise<void> {
  using netfilter = new Netfilter();
  for await (const payloads of dump(AF_UNSPEC, markAttributes(match))) {
    for (const payload of payloads)
      setMark(netfilter, payload.readUInt8(), new Attributes(payload, NETFILTER_HEADER_BYTES), replacement);
  }
}

/** The same for the connections with an end in one of the prefixes. */
export async function replaceMarksIn(
  prefixes: readonly Prefix[],
  match: MarkBits,
  replacement: MarkBits,
): Promise<void> {
  using netfilter = new Netfilter();
  for await (const { flow, entry } of entriesIn(prefixes)) {
    const mark = entry.be32(CTA.MARK) ?? 0;
    if (((mark ^ match.mark) & match.mask) === 0) setMark(netfilter, familyCodeOf(flow), entry, replacement);
  }
}

async function* entriesIn(
  prefixes: readonly Prefix[],
): AsyncGenerator<{ flow: TrackedFlow; entry: Attributes }> {
  for (const [family, ranges] of Map.groupBy(prefixes, ({ address }) => familyOf(address))) {
    // Looking for a prefix's leading bytes spares decoding most entries.
    const leads = ranges.map((prefix) => addressBytes(prefix.address).subarray(0, familyLength(prefix) >> 3));
    const isEnd = ({ source }: Tuple): boolean => ranges.some((prefix) => contains(prefix, source));
    for (const filter of filtersFor(ranges)) {
      for await (const payloads of dump(ADDRESS_FAMILY[family], filter)) {
        for (const payload of payloads.filter((it) => leads.some((lead) => it.includes(lead)))) {
          const entry = new Attributes(payload, NETFILTER_HEADER_BYTES);
          const flow = parseFlow(entry, family);
          if (flow && (isEnd(flow.original) || isEnd(flow.reply))) yield { flow, entry };
        }
      }
    }
  }
}

/**
 * One filter for each dump that it takes to find the prefixes' connections. The kernel filters by whole addresses
 * only, so it can help with a pod's single IPv4 address. Anything else takes one dump of the whole family.
 */
function filtersFor([prefix, ...others]: readonly Prefix[]): Parts[] {
  if (!prefix || others.length > 0 || familyOf(prefix.address) !== 4 || familyLength(prefix) !== 32)
    return [[]];
  const bySource = (tuple: number, flags: number): Parts => [
    attribute.nested(tuple, buildSource(prefix.address)),
    attribute.nested(CTA.FILTER, attribute.u32(flags, CTA_FILTER_F_CTA_IP_SRC)),
  ];
  return [bySource(CTA.TUPLE_ORIG, CTA_FILTER_ORIG_FLAGS), bySource(CTA.TUPLE_REPLY, CTA_FILTER_REPLY_FLAGS)];
}

async function* dump(family: number, parts: Parts): AsyncGenerator<Buffer[]> {
  using netfilter = new Netfilter();
  yield* netfilter.stream("list connections", family, { type: IPCTNL_MSG_CT_GET, mode: "dump", parts });
}

function keyOf(entry: Attributes): Parts {
  return [
    attribute.nested(CTA.TUPLE_ORIG, entry.bytes(CTA.TUPLE_ORIG)),
    attribute.bytes(CTA.ZONE, entry.bytes(CTA.ZONE)),
  ];
}

function markAttributes({ mark, mask }: MarkBits): Parts {
  return [attribute.be32(CTA.MARK, mark & mask), attribute.be32(CTA.MARK_MASK, mask)];
}

function create(netfilter: Netfilter, flow: Flow): void {
  const request = { type: IPCTNL_MSG_CT_NEW, mode: "create", parts: buildFlow(flow) } as const;
  netfilter.ask("create a connection", familyCodeOf(flow), request, ["EEXIST"]);
}

function setMark(netfilter: Netfilter, family: number, entry: Attributes, bits: MarkBits): void {
  const parts = [...keyOf(entry), ...markAttributes(bits)];
  netfilter.ask("mark a connection", family, { type: IPCTNL_MSG_CT_NEW, mode: "once", parts });
}

function familyCodeOf({ original }: Flow): number {
  return ADDRESS_FAMILY[familyOf(original.source)];
}
