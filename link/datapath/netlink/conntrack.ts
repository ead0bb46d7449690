/** The kernel's table of tracked connections. */
import {
  type Address,
  addressBytes,
  contains,
  type Family,
  familyLength,
  familyOf,
  type Prefix,
} from "../../wire/address.ts";
import { ADDRESS_FAMILY, Attributes, attribute } from "./message.ts";
import { NETFILTER_HEADER_BYTES, Netfilter, streamDump } from "./netfilter.ts";

export interface Tuple {
  readonly source: Address;
  readonly destination: Address;
  readonly destinationPort?: number;
}

/** NAT or not, the sources of a connection's two tuples are its true ends. */
export interface Flow {
  readonly protocol: number;
  readonly original: Tuple;
  readonly reply: Tuple;
}

/** The bits of a conntrack mark that `mask` selects, and their values. */
export interface MarkBits {
  readonly mark: number;
  readonly mask: number;
}

type Parts = readonly (Buffer | undefined)[];

const AF_UNSPEC = 0;
const SUBSYSTEM = 1 << 8; // NFNL_SUBSYS_CTNETLINK
const IPCTNL_MSG_CT_NEW = SUBSYSTEM | 0;
const IPCTNL_MSG_CT_GET = SUBSYSTEM | 1;
const IPCTNL_MSG_CT_DELETE = SUBSYSTEM | 2;
const CTA_TUPLE_ORIG = 1;
const CTA_TUPLE_REPLY = 2;
const CTA_MARK = 8;
const CTA_ID = 12;
const CTA_ZONE = 18;
const CTA_MARK_MASK = 21;
const CTA_FILTER = 25;
const CTA_FILTER_ORIG_FLAGS = 1;
const CTA_FILTER_REPLY_FLAGS = 2;
const CTA_FILTER_F_CTA_IP_SRC = 1;
const CTA_TUPLE_IP = 1;
const CTA_TUPLE_PROTO = 2;
const CTA_IP_SOURCE = { 4: 1, 6: 3 } as const;
const CTA_IP_DESTINATION = { 4: 2, 6: 4 } as const;
const CTA_PROTO_NUM = 1;
const CTA_PROTO_DST_PORT = 3;

/** Deletes every connection with an end in one of the prefixes, be it behind a Service's address. */
export function forgetFlows(prefixes: readonly Prefix[]): Promise<void> {
  return deleteFlows(prefixes, () => true);
}

/** The same for those of them that `isChosen` picks. */
export async function deleteFlows(
  prefixes: readonly Prefix[],
  isChosen: (flow: Flow) => boolean,
): Promise<void> {
  using netfilter = new Netfilter();
  for await (const { flow, entry } of entriesIn(prefixes)) {
    if (!isChosen(flow)) continue;
    netfilter.ask("delete a connection", ADDRESS_FAMILY[familyOf(flow.original.source)], {
      type: IPCTNL_MSG_CT_DELETE,
      mode: "once",
      parts: [...keyOf(entry), attribute.bytes(CTA_ID, entry.bytes(CTA_ID))],
    });
  }
}

/** Sets the bits of `replacement` in the mark of every connection whose mark has the bits of `match`. */
export async function replaceMarks(match: MarkBits, replacement: MarkBits): Promise<void> {
  using netfilter = new Netfilter();
  for await (const payloads of dump(AF_UNSPEC, markAttributes(match))) {
    for (const payload of payloads) {
      netfilter.ask("mark a connection", payload.readUInt8(), {
        type: IPCTNL_MSG_CT_NEW,
        mode: "once",
        parts: [...keyOf(new Attributes(payload, NETFILTER_HEADER_BYTES)), ...markAttributes(replacement)],
      });
    }
  }
}

async function* entriesIn(prefixes: readonly Prefix[]): AsyncGenerator<{ flow: Flow; entry: Attributes }> {
  for (const [family, ranges] of Map.groupBy(prefixes, ({ address }) => familyOf(address))) {
    // Looking for a prefix's leading bytes spares decoding most entries.
    const leads = ranges.map((prefix) => addressBytes(prefix.address).subarray(0, familyLength(prefix) >> 3));
    const isEnd = ({ source }: Tuple): boolean => ranges.some((prefix) => contains(prefix, source));
    for (const filter of filtersFor(ranges)) {
      for await (const payloads of dump(ADDRESS_FAMILY[family], filter)) {
        for (const payload of payloads.filter((it) => leads.some((lead) => it.includes(lead)))) {
          const entry = new Attributes(payload, NETFILTER_HEADER_BYTES);
          const original = parseTuple(entry.bytes(CTA_TUPLE_ORIG), family);
          const reply = parseTuple(entry.bytes(CTA_TUPLE_REPLY), family);
          // With no tuple, a request to delete would empty the whole table.
          if (original && reply && (isEnd(original) || isEnd(reply)))
            yield { flow: { protocol: original.protocol, original, reply }, entry };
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
  const source = attribute.nested(CTA_TUPLE_IP, attribute.address(CTA_IP_SOURCE[4], prefix.address));
  const bySource = (tuple: number, flags: number): Parts => [
    attribute.nested(tuple, source),
    attribute.nested(CTA_FILTER, attribute.u32(flags, CTA_FILTER_F_CTA_IP_SRC)),
  ];
  return [bySource(CTA_TUPLE_ORIG, CTA_FILTER_ORIG_FLAGS), bySource(CTA_TUPLE_REPLY, CTA_FILTER_REPLY_FLAGS)];
}

function dump(family: number, parts: Parts): AsyncGenerator<Buffer[]> {
  return streamDump("list connections", family, { type: IPCTNL_MSG_CT_GET, mode: "dump", parts });
}

function keyOf(entry: Attributes): Parts {
  return [
    attribute.nested(CTA_TUPLE_ORIG, entry.bytes(CTA_TUPLE_ORIG)),
    attribute.bytes(CTA_ZONE, entry.bytes(CTA_ZONE)),
  ];
}

function markAttributes({ mark, mask }: MarkBits): Parts {
  return [attribute.be32(CTA_MARK, mark & mask), attribute.be32(CTA_MARK_MASK, mask)];
}

function parseTuple(bytes: Buffer | undefined, family: Family): (Tuple & { protocol: number }) | undefined {
  const tuple = bytes && new Attributes(bytes, 0);
  const [ip, transport] = [CTA_TUPLE_IP, CTA_TUPLE_PROTO].map((type) => {
    const nested = tuple?.bytes(type);
    return nested && new Attributes(nested, 0);
  });
  const source = ip?.address(CTA_IP_SOURCE[family]);
  const destination = ip?.address(CTA_IP_DESTINATION[family]);
  const protocol = transport?.bytes(CTA_PROTO_NUM)?.readUInt8();
  if (source === undefined || destination === undefined || protocol === undefined) return undefined;
  return {
    source,
    destination,
    protocol,
    destinationPort: transport?.bytes(CTA_PROTO_DST_PORT)?.readUInt16BE(),
  };
}
