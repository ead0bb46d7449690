/** Routes: `struct rtmsg` and the attributes of linux/rtnetlink.h. */
import {
  type Address,
  type Family,
  familyLength,
  familyOf,
  fullLength,
  type Prefix,
  readAddress,
  unspecified,
} from "../../wire/ip/address.ts";
import { ADDRESS_FAMILY, Attributes, attribute, familyOfCode, type Parts } from "./message.ts";

export interface Route {
  readonly destination: Prefix;
  readonly ifindex: number;
  /** An IPv4 gateway is taken to be on the link, whatever addresses the interface has. */
  readonly gateway?: Address;
  /** The source address for packets that the host itself sends. */
  readonly source?: Address;
  /** Lower wins. IPv6 takes 0 to mean 1024. */
  readonly metric: number;
  /** Who made it: the `proto` of ip-route(8). */
  readonly protocol: number;
  /** Delivers to this host instead of sending. */
  readonly local?: boolean;
  /** Sends nothing, and `ifindex` is 0: a `blackhole` drops the packet, and a `throw` passes on to the next rule. */
  readonly type?: keyof typeof DEVICELESS_TYPES;
  /** Unset: the main table. */
  readonly table?: number;
}

/** What the kernel would do with a packet. */
export interface NextHop {
  readonly ifindex: number;
  readonly gateway?: Address;
  readonly local: boolean;
  /** The address that it would send from, if it was given none. */
  readonly source?: Address;
}

export interface Lookup {
  readonly destination: Address;
  readonly source?: Address;
  readonly ifindex?: number;
  /** Asks for the table's entry, and so fails if there is none. */
  readonly fromTable?: boolean;
}

const RTA_DST = 1;
const RTA_SRC = 2;
const RTA_OIF = 4;
const RTA_GATEWAY = 5;
const RTA_PRIORITY = 6;
const RTA_PREFSRC = 7;
const RTA_TABLE = 15;
const RTA_VIA = 18;

const RT_TABLE_MAIN = 254;
const RT_SCOPE_UNIVERSE = 0;
const RT_SCOPE_LINK = 253;
const RT_SCOPE_HOST = 254;
const RT_SCOPE_NOWHERE = 255;
const RTN_UNICAST = 1;
const RTN_LOCAL = 2;
const DEVICELESS_TYPES = { blackhole: 6, throw: 9 } as const;
const RTNH_F_ONLINK = 0x4;
const RTM_F_CLONED = 0x200;
const RTM_F_FIB_MATCH = 0x2000;

/** Offsets in `struct rtmsg`. */
const AT = {
  family: 0,
  dstLength: 1,
  srcLength: 2,
  protocol: 5,
  scope: 6,
  type: 7,
  flags: 8,
} as const;
const HEADER_BYTES = 12;

/** The kernel applies the filter on a socket with strict checking, which spares us a large table. */
export function selectAll(family: Family, protocol: number): Parts {
  const header = Buffer.alloc(HEADER_BYTES);
  header[AT.family] = ADDRESS_FAMILY[family];
  header[AT.protocol] = protocol;
  return [header];
}

export function encodeNew(route: Route): Parts {
  const direct = route.gateway === undefined && !route.type;
  const scope = route.local ? RT_SCOPE_HOST : direct ? RT_SCOPE_LINK : RT_SCOPE_UNIVERSE;
  return encode(route, scope);
}

export function encodeLookup({ destination, source, ifindex, fromTable }: Lookup): Parts {
  const header = Buffer.alloc(HEADER_BYTES);
  const bits = familyLength({ address: destination, length: 128 });
  header[AT.family] = ADDRESS_FAMILY[familyOf(destination)];
  header[AT.dstLength] = bits;
  header[AT.srcLength] = source === undefined ? 0 : bits;
  header.writeUInt32LE(fromTable ? RTM_F_FIB_MATCH : 0, AT.flags);
  return [
    header,
    attribute.address(RTA_DST, destination),
    attribute.address(RTA_SRC, source),
    attribute.u32(RTA_OIF, ifindex),
  ];
}

/** Nothing for a family other than IP. */
export function parseDestination(payload: Buffer): Prefix | undefined {
  const family = familyOfCode(payload.readUInt8(AT.family));
  if (!family) return undefined;
  return {
    address: new Attributes(payload, HEADER_BYTES).address(RTA_DST) ?? unspecified(family),
    length: fullLength(family, payload.readUInt8(AT.dstLength)),
  };
}

/** Nothing for what a `Route` cannot describe: cached entries, several next hops. */
export function parseRoute(payload: Buffer): Route | undefined {
  const destination = parseDestination(payload);
  const cached = payload.readUInt32LE(AT.flags) & RTM_F_CLONED;
  if (!destination || cached) return undefined;
  const attributes = new Attributes(payload, HEADER_BYTES);
  const type = (["blackhole", "throw"] as const).find((it) => DEVICELESS_TYPES[it] === payload[AT.type]);
  const ifindex = type ? 0 : attributes.u32(RTA_OIF);
  if (ifindex === undefined) return undefined;
  const table = attributes.u32(RTA_TABLE);
  return {
    destination,
    ifindex,
    gateway: attributes.address(RTA_GATEWAY),
    source: attributes.address(RTA_PREFSRC),
    metric: attributes.u32(RTA_PRIORITY) ?? 0,
    protocol: payload.readUInt8(AT.protocol),
    local: payload[AT.type] === RTN_LOCAL,
    ...(type && { type }),
    ...(table !== RT_TABLE_MAIN && { table }),
  };
}

export function parseNextHop(payload: Buffer): NextHop | undefined {
  const attributes = new Attributes(payload, HEADER_BYTES);
  const ifindex = attributes.u32(RTA_OIF);
  if (ifindex === undefined) return undefined;
  // RTA_VIA is an IPv4 route's IPv6 gateway (RFC 8950), after two bytes of family.
  const via = attributes.bytes(RTA_VIA);
  const gateway = via ? readAddress(via, 2) : attributes.address(RTA_GATEWAY);
  const source = attributes.address(RTA_PREFSRC);
  return { ifindex, gateway, local: payload[AT.type] === RTN_LOCAL, ...(source !== undefined && { source }) };
}

/** With no scope it matches a route of any, as a deletion needs. */
export function encode(route: Route, scope: number = RT_SCOPE_NOWHERE): Parts {
  const family = familyOf(route.destination.address);
  const header = Buffer.alloc(HEADER_BYTES);
  header[AT.family] = ADDRESS_FAMILY[family];
  header[AT.dstLength] = familyLength(route.destination);
  header[AT.protocol] = route.protocol;
  header[AT.scope] = scope;
  header[AT.type] = route.type ? DEVICELESS_TYPES[route.type] : route.local ? RTN_LOCAL : RTN_UNICAST;
  if (family === 4 && route.gateway !== undefined) header.writeUInt32LE(RTNH_F_ONLINK, AT.flags);
  return [
    header,
    attribute.address(RTA_DST, route.destination.address),
    attribute.u32(RTA_TABLE, route.table ?? RT_TABLE_MAIN),
    attribute.u32(RTA_OIF, route.ifindex || undefined),
    attribute.address(RTA_GATEWAY, route.gateway),
    attribute.address(RTA_PREFSRC, route.source),
    attribute.u32(RTA_PRIORITY, route.metric),
  ];
}
