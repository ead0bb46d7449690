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
import { NETFILTER_HEADER_BYTES, Netfilter } from "./netfilter.ts";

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

const SUBSYSTEM = 1 << 8; // NFNL_SUBSYS_CTNETLINK
const IPCTNL_MSG_CT_GET = SUBSYSTEM | 1;
const IPCTNL_MSG_CT_DELETE = SUBSYSTEM | 2;
const CTA_TUPLE_ORIG = 1;
const CTA_TUPLE_REPLY = 2;
const CTA_ID = 12;
const CTA_ZONE = 18;
const CTA_TUPLE_IP = 1;
const CTA_TUPLE_PROTO = 2;
const CTA_IP_SOURCE = { 4: 1, 6: 3 } as const;
const CTA_IP_DESTINATION = { 4: 2, 6: 4 } as const;
const CTA_PROTO_NUM = 1;
const CTA_PROTO_DST_PORT = 3;

/** Deletes every connection with an end in one of the prefixes, be it behind a Service's address. */
export function forgetFlows(prefixes: readonly Prefix[]): void {
  deleteFlows(prefixes, () => true);
}

/** The same for those of them that `isChosen` picks. */
export function deleteFlows(prefixes: readonly Prefix[], isChosen: (flow: Flow) => boolean): void {
  using netfilter = new Netfilter();
  for (const [family, ranges] of Map.groupBy(prefixes, ({ address }) => familyOf(address))) {
    const code = ADDRESS_FAMILY[family];
    // The kernel cannot filter by prefix. Looking for its leading bytes spares decoding most entries.
    const leads = ranges.map((prefix) => addressBytes(prefix.address).subarray(0, familyLength(prefix) >> 3));
    const isEnd = ({ source }: Tuple): boolean => ranges.some((prefix) => contains(prefix, source));
    const entries = netfilter.ask("list connections", code, {
      type: IPCTNL_MSG_CT_GET,
      mode: "dump",
      parts: [],
    });
    for (const payload of entries.filter((it) => leads.some((lead) => it.includes(lead)))) {
      const entry = new Attributes(payload, NETFILTER_HEADER_BYTES);
      const original = parseTuple(entry.bytes(CTA_TUPLE_ORIG), family);
      const reply = parseTuple(entry.bytes(CTA_TUPLE_REPLY), family);
      // With no tuple, the request would empty the whole table.
      if (!original || !reply || !(isEnd(original) || isEnd(reply))) continue;
      if (!isChosen({ protocol: original.protocol, original, reply })) continue;
      const parts = [
        attribute.nested(CTA_TUPLE_ORIG, entry.bytes(CTA_TUPLE_ORIG)),
        ...[CTA_ID, CTA_ZONE].map((type) => attribute.bytes(type, entry.bytes(type))),
      ];
      netfilter.ask("delete a connection", code, { type: IPCTNL_MSG_CT_DELETE, mode: "once", parts });
    }
  }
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
