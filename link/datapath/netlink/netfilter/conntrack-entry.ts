/** A conntrack entry as netlink attributes. See linux/netfilter/nfnetlink_conntrack.h. */
import { type Address, type Family, familyOf } from "../../../wire/ip/address.ts";
import { PROTOCOL } from "../../../wire/ip/ip.ts";
import { type Attributes, attribute, type Parts } from "../message.ts";

export interface Tuple {
  readonly source: Address;
  readonly destination: Address;
  /** To create the entry of an ICMP echo, give its identifier as both ports. */
  readonly sourcePort?: number;
  readonly destinationPort?: number;
}

/** NAT or not, the sources of a connection's two tuples are its true ends. */
export interface Flow {
  readonly protocol: number;
  readonly original: Tuple;
  readonly reply: Tuple;
  /** Until the entry expires, if no packet comes. */
  readonly seconds: number;
}

export interface TrackedFlow extends Flow {
  /** A TCP connection that both ends have closed, or that was reset. Its entry only waits for stray packets. */
  readonly closed: boolean;
  /** Stands for the protocol and the entry's state. Entries of one kind have the same timeout. */
  readonly kind: number;
}

export const CTA = {
  TUPLE_ORIG: 1,
  TUPLE_REPLY: 2,
  STATUS: 3,
  PROTOINFO: 4,
  TIMEOUT: 7,
  MARK: 8,
  ID: 12,
  NAT_DST: 13,
  ZONE: 18,
  MARK_MASK: 21,
  FILTER: 25,
} as const;
const CTA_TUPLE = { IP: 1, PROTO: 2 } as const;
const CTA_IP = { 4: { SOURCE: 1, DESTINATION: 2 }, 6: { SOURCE: 3, DESTINATION: 4 } } as const;
const CTA_PROTO = { NUM: 1, SRC_PORT: 2, DST_PORT: 3 } as const;
const CTA_PROTOINFO_TCP = 1;
const CTA_TCP = { STATE: 1, FLAGS_ORIGINAL: 4, FLAGS_REPLY: 5 } as const;
const CTA_NAT = { MINIP: { 4: 1, 6: 4 }, PROTO: 3 } as const;
const CTA_PROTONAT_PORT_MIN = 1;

const IPS_SEEN_REPLY = 0x2;
const IPS_ASSURED = 0x4;
const IPS_CONFIRMED = 0x8;
const TCP_STATE = { ESTABLISHED: 3, TIME_WAIT: 7, CLOSE: 8 } as const;
const IP_CT_TCP_FLAG_BE_LIBERAL = 0x8;

/** For each ICMP: the attributes of a tuple, and the message types of an echo. */
const ECHOES = new Map<number, { id: number; type: number; code: number; original: number; reply: number }>([
  [PROTOCOL.icmp, { id: 4, type: 5, code: 6, original: 8, reply: 0 }],
  [PROTOCOL.icmpv6, { id: 7, type: 8, code: 9, original: 128, reply: 129 }],
]);

/** The tuple of the packets that go the other way, with no NAT. */
export function invert({ source, destination, sourcePort, destinationPort }: Tuple): Tuple {
  return {
    source: destination,
    destination: source,
    sourcePort: destinationPort,
    destinationPort: sourcePort,
  };
}

/** Whether the destination that the initiator named is not the one that answers, as with a Service. */
export function hasDestinationNat({ original, reply }: Flow): boolean {
  return original.destination !== reply.source || original.destinationPort !== reply.sourcePort;
}

export function parseFlow(entry: Attributes, family: Family): TrackedFlow | undefined {
  const original = parseTuple(entry.within(CTA.TUPLE_ORIG), family);
  const reply = parseTuple(entry.within(CTA.TUPLE_REPLY), family);
  if (!original || !reply) return undefined;
  const state = entry.within(CTA.PROTOINFO).within(CTA_PROTOINFO_TCP).bytes(CTA_TCP.STATE)?.readUInt8();
  const status = entry.be32(CTA.STATUS) ?? 0;
  return {
    kind: (original.protocol << 16) | ((state ?? 0) << 8) | (status & IPS_ASSURED),
    protocol: original.protocol,
    original: original.tuple,
    reply: reply.tuple,
    seconds: entry.be32(CTA.TIMEOUT) ?? 0,
    closed: state === TCP_STATE.TIME_WAIT || state === TCP_STATE.CLOSE,
  };
}

/**
 * The attributes that create the entry of a running flow, with its destination NAT. Source NAT is left out. The
 * entry is not "assured" until a packet uses it, so the kernel may evict it from a full table until then.
 */
export function buildFlow(flow: Flow): Parts {
  const { protocol, original, reply, seconds } = flow;
  // The sequence numbers are unknown, so conntrack must not check them. The two bytes are flags and their mask.
  const liberal = Buffer.of(IP_CT_TCP_FLAG_BE_LIBERAL, IP_CT_TCP_FLAG_BE_LIBERAL);
  const tcp = attribute.nested(
    CTA_PROTOINFO_TCP,
    attribute.bytes(CTA_TCP.STATE, Buffer.of(TCP_STATE.ESTABLISHED)),
    attribute.bytes(CTA_TCP.FLAGS_ORIGINAL, liberal),
    attribute.bytes(CTA_TCP.FLAGS_REPLY, liberal),
  );
  return [
    buildTuple("original", protocol, original),
    // The kernel applies the NAT to this tuple itself.
    buildTuple("reply", protocol, invert(original)),
    attribute.be32(CTA.TIMEOUT, seconds),
    attribute.be32(CTA.STATUS, IPS_CONFIRMED | IPS_SEEN_REPLY),
    protocol === PROTOCOL.tcp ? attribute.nested(CTA.PROTOINFO, tcp) : undefined,
    hasDestinationNat(flow)
      ? attribute.nested(
          CTA.NAT_DST,
          attribute.address(CTA_NAT.MINIP[familyOf(reply.source)], reply.source),
          attribute.nested(CTA_NAT.PROTO, be16(CTA_PROTONAT_PORT_MIN, reply.sourcePort)),
        )
      : undefined,
  ];
}

export function buildTuple(
  direction: "original" | "reply",
  protocol: number,
  tuple: Tuple,
): Buffer | undefined {
  const ip = CTA_IP[familyOf(tuple.source)];
  const echo = ECHOES.get(protocol);
  const transport = echo
    ? [
        be16(echo.id, tuple.sourcePort),
        attribute.bytes(echo.type, Buffer.of(echo[direction])),
        attribute.bytes(echo.code, Buffer.of(0)),
      ]
    : [be16(CTA_PROTO.SRC_PORT, tuple.sourcePort), be16(CTA_PROTO.DST_PORT, tuple.destinationPort)];
  return attribute.nested(
    direction === "original" ? CTA.TUPLE_ORIG : CTA.TUPLE_REPLY,
    attribute.nested(
      CTA_TUPLE.IP,
      attribute.address(ip.SOURCE, tuple.source),
      attribute.address(ip.DESTINATION, tuple.destination),
    ),
    attribute.nested(CTA_TUPLE.PROTO, attribute.bytes(CTA_PROTO.NUM, Buffer.of(protocol)), ...transport),
  );
}

/** The content of a tuple that has only a source, as a dump's filter takes it. */
export function buildSource(source: Address): Buffer | undefined {
  return attribute.nested(CTA_TUPLE.IP, attribute.address(CTA_IP[familyOf(source)].SOURCE, source));
}

function parseTuple(attributes: Attributes, family: Family): { protocol: number; tuple: Tuple } | undefined {
  const ip = attributes.within(CTA_TUPLE.IP);
  const transport = attributes.within(CTA_TUPLE.PROTO);
  const source = ip.address(CTA_IP[family].SOURCE);
  const destination = ip.address(CTA_IP[family].DESTINATION);
  const protocol = transport.bytes(CTA_PROTO.NUM)?.readUInt8();
  if (source === undefined || destination === undefined || protocol === undefined) return undefined;
  const sourcePort = transport.bytes(CTA_PROTO.SRC_PORT)?.readUInt16BE();
  const destinationPort = transport.bytes(CTA_PROTO.DST_PORT)?.readUInt16BE();
  return { protocol, tuple: { source, destination, sourcePort, destinationPort } };
}

function be16(type: number, value: number | undefined): Buffer | undefined {
  return value === undefined ? undefined : attribute.bytes(type, Buffer.of(value >> 8, value & 0xff));
}
