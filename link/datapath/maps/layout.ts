/**
 * This file defines the keys and values of the dispatcher's maps. bpf/layout.h is generated from it.
 *
 * Maps are pinned and outlive the processes that write them, so this is a stored format: any change to a struct's
 * bytes, a number or a map's size needs a new LAYOUT_VERSION and a migration. A new map needs neither.
 */

import { DROP_REASONS } from "../../wire/drop.ts";
import { MAX_TEMPLATE_BYTES } from "../../wire/encap/format.ts";
import { PLAIN_RANGES, PROBE_MAGIC } from "../../wire/encap/plain.ts";
import { addressBytes, type Family, familyLength, familyOf } from "../../wire/ip/address.ts";
import { LARGE_PACKET_BYTES } from "../../wire/underlay-spec.ts";
import { INNER_PREFIX } from "../../wire/wireguard-addressing.ts";
import { FORM_MAC_MARK, POD_MAC_MARK, ROUTER_MAC } from "../devices/ethernet.ts";
import { ADMITTED_MARK, FLOW_MARKS, PENDING_MARKS } from "./marks.ts";
import { address, arrayOf, bytesOf, type Fields, flag, Struct, u8, u16, u32, u64s } from "./struct.ts";

export const LAYOUT_VERSION = 2;

export const ROLE_KINDS = { client: 0, server: 1, relay: 2 } as const;
export const PROTOCOLS = { aero: 0, omni: 1 } as const;
export const ROUTE_KINDS = { service: 0, local: 1, neighbor: 2, outside: 3 } as const;
export const ACTIONS = { direct: 0, relayed: 1, forwarded: 2, delivered: 3 } as const;
/** A pairing is an inner IP family in an outer one. */
export const PAIRINGS = { "4in4": 1, "6in4": 2, "4in6": 4, "6in6": 8 } as const;
export const ALL_PAIRINGS: number = Object.values(PAIRINGS).reduce((mask: number, bit) => mask | bit, 0);
export const STACK_REASONS = { policy: 1, shaping: 2, subnet: 4 } as const;
export const FORM_NUMBERS = { plain: 1, vxlan: 2 } as const;
export const FAMILY_BITS = { 4: 1, 6: 2 } as const;
/** A Client takes VXLAN framing this far above its own port. */
export const VXLAN_PORT_OFFSET = 2;
/** Ours: on how many links one node can be a neighbor that sends with no tunnel. */
export const PLAIN_LINKS = 8;

/** The key of the counters for drops that belong to no role. No role has this port. */
export const NO_ROLE = 0;

/** Ours: a path on which a Client only sends is reported this often. */
export const SILENCE_MS = 200;

/** Ours: how many packets a TAP device holds for the slow path, and how many one pod may add at a time. */
export const SLOW_PATH = { queue: 8192, share: 512 } as const;

const DROP_SLOTS = 32;
const PATH_SLOTS = 8;
const INBOUND_SLOTS = 3;
const RULE_SLOTS = 16;
export const DSCP_SLOTS = 64;

/** What layout.h declares, in the order of this file. */
const DECLARED: { declare(): string }[] = [];

function struct<Value extends object>(name: string, fields: Fields<Value>): Struct<Value> {
  const defined = new Struct(name, fields);
  DECLARED.push(defined);
  return defined;
}

/** A plain `__u32` to the programs. */
export const ID = new Struct("id", { value: u32 });

/**
 * A role is a Client, Server or Relay of one link that runs on this node. Its UDP port is its key here, and is
 * `rolePort` in the other maps.
 */
export const ROLE = struct("role", {
  /** 0: none. */
  defaultNeighbor: u32,
  /** A Client's TAP device. */
  device: u32,
  /** When its process last wrote this. Like every time here, in seconds of the monotonic clock. */
  aliveAt: u32,
  kind: u8,
  /** A mask of the `PAIRINGS` that the kernel carries. The rest goes by the slow path. */
  pairings: u8,
  /** Whether to report packets that have no direct path. */
  optimize: flag,
  protocol: u8,
});

/** The key is an address at which a role receives. */
export const UNDERLAY_KEY = struct("underlay_key", { address, rolePort: u32 });

export const UNDERLAY = struct("underlay", {
  /** The device that has the address, or 0. The agent keeps the dispatcher on it. */
  ifindex: u32,
  /** The device is WireGuard's, so packets for this address that come by any other device are dropped. */
  encrypted: flag,
  padding: bytesOf(3),
});

/** Gives the number of the neighbor that sends from this endpoint. */
export const ORIGIN_KEY = struct("origin_key", { address, port: u16, rolePort: u16 });

export const PATH = struct("path", {
  /** `remote` and `local` must stay adjacent: they are summed as one, for the UDP checksum. */
  remote: address,
  local: address,
  nextHop: address,
  /** 0 if the kernel cannot send there itself. */
  ifindex: u32,
  /** 0 in a slot that holds no path. */
  port: u16,
  mtu: u16,
  underlay: u8,
  proven: flag,
  /** It leads to another role of this node. */
  onNode: flag,
  /** Its device takes IP packets with no Ethernet header. */
  bare: flag,
});

/**
 * A neighbor is keyed by a number whose high 16 bits are its role's port. It is one value, paths included, so that
 * it changes atomically.
 */
export const NEIGHBOR = struct("neighbor", {
  /** Its NodeId, which only a role that has restarted reads. */
  id: bytesOf(16),
  /** The peer cluster that it belongs to, or 0 for our own. */
  clusterId: u32,
  /** The largest inner packet that every proven path takes whole, or 0 if none is proven. */
  room: u16,
  trusted: flag,
  /** Its cluster's traffic may go on to another peer cluster that also has `transit`. */
  transit: flag,
  /** For each DSCP, a mask of `paths`. */
  choice: bytesOf(DSCP_SLOTS),
  paths: arrayOf(PATH, PATH_SLOTS),
});

const PATH_FORMS = struct("path_forms", {
  /** These two are the `PATH`'s. They are 0 in the slot of a path that can have no form. */
  remote: address,
  ifindex: u32,
  /** The destination and source of a frame with no tunnel. */
  macs: bytesOf(12),
  /** Masks of `FAMILY_BITS`: the inner families that are sent in each form. */
  plain: u8,
  vxlan: u8,
  padding: u16,
});

/** A Client's neighbor has this, under the same number and with the same slots, while the link has forms. */
export const NEIGHBOR_FORMS = struct("forms", { paths: arrayOf(PATH_FORMS, PATH_SLOTS) });

/** With no tunnel, a sender is known by the device that its frames come in by, and their source address. */
export const PLAIN_SENDER_KEY = struct("plain_sender_key", { ifindex: u32, mac: bytesOf(6), padding: u16 });

/** A neighbor, and its paths that have that address. The last is a mask. */
const PLAIN_ORIGIN = struct("plain_origin", { neighbor: u32, slot: u8, otherSlots: u8, padding: u16 });

/** The sender is another neighbor on each link, and nothing in its frames names the link. The unused slots come last. */
export const PLAIN_SENDER = struct("plain_sender", { links: arrayOf(PLAIN_ORIGIN, PLAIN_LINKS) });

/** When a path last carried data, in the low 32 bits of the monotonic clock's milliseconds. 0: never. */
const PATH_ACTIVITY = struct("path_activity", {
  sentAt: u32,
  /** The same for a packet, or a GSO batch, of more than `LARGE_PACKET_BYTES`. */
  largeSentAt: u32,
  receivedAt: u32,
  /** When data last went out after an arrival, or after a report of silence. */
  waitingSince: u32,
});

/** The programs write this, under a neighbor's number, once its role has made the entry. The slots are those of `NEIGHBOR`. */
export const ACTIVITY = struct("activity", { paths: arrayOf(PATH_ACTIVITY, PATH_SLOTS) });

/** A Client has sent data on this path for `SILENCE_MS`, and received none. */
export const SILENCE = struct("silence", { neighbor: u32, slot: u32 });

/** One direction of an OMNI tunnel. `index` is 0 in a slot that holds none. */
const VECTOR = struct("vector", {
  source: address,
  destination: address,
  index: u32,
  initial: u32,
  window: u32,
  /** The trailer's two sums over the addresses. */
  seed: u16,
  bulk: flag,
  padding: u8,
});

/** A traffic selector. `mask` is 0 from the first slot that holds none. */
const RULE = struct("rule", {
  firstSource: u16,
  lastSource: u16,
  firstDestination: u16,
  lastDestination: u16,
  firstProtocol: u8,
  lastProtocol: u8,
  firstDscp: u8,
  lastDscp: u8,
  /** 0: both. */
  family: u8,
  needsPorts: flag,
  /** Of the neighbor's `paths`. */
  mask: u8,
  copies: flag,
});

/** A neighbor on an OMNI link also has this adaptation-layer (OAL) state, under the same number. */
export const ADAPTATION = struct("adaptation", {
  outbound: arrayOf(VECTOR, 1),
  inbound: arrayOf(VECTOR, INBOUND_SLOTS),
  rules: arrayOf(RULE, RULE_SLOTS),
  /** The kernel's count, from which it numbers its packets. */
  sent: u32,
});

/**
 * A format is a `Template` of link/wire/encap. Under a neighbor's number, it encapsulates direct data to that
 * neighbor.
 */
export const FORMAT = struct("format", {
  ipv4: bytesOf(MAX_TEMPLATE_BYTES),
  ipv6: bytesOf(MAX_TEMPLATE_BYTES),
  mask: bytesOf(MAX_TEMPLATE_BYTES),
  /** Of the header. */
  length: u32,
  port: u16,
  entropy: flag,
  /** It has no template, and its packets are for the slow path. */
  slow: flag,
});

/** `remote` is zero for a link's listener, which is open to all of its neighbors. `port` is 0 for IP in IP. */
export const LISTENER_KEY = struct("listener_key", { local: address, remote: address, port: u32 });

/** A listener receives one of the tunnel formats, at another port or IP protocol than the role's own. */
export const LISTENER = struct("listener", {
  format: arrayOf(FORMAT, 1),
  rolePort: u32,
  /** The device of a configured tunnel, or 0 for a link's listener. */
  device: u32,
});

/** A configured tunnel is keyed by its device, which the agent keeps the dispatcher on. */
export const TUNNEL = struct("tunnel", {
  path: arrayOf(PATH, 1),
  format: arrayOf(FORMAT, 1),
  rolePort: u32,
});

/**
 * Packets out of a configured tunnel must have their source and destination in such ranges. `bits` includes the 64
 * before the address.
 */
export const TUNNEL_RANGE_KEY = struct("tunnel_range_key", {
  bits: u32,
  device: u32,
  isSource: u32,
  address,
});

/** The neighbors of a peer cluster may send from such ranges. `bits` includes the 64 before the address. */
export const CLUSTER_RANGE_KEY = struct("cluster_range_key", {
  bits: u32,
  rolePort: u32,
  clusterId: u32,
  address,
});

/** `bits` includes the 32 of `rolePort`. */
export const ROUTE_KEY = struct("route_key", { bits: u32, rolePort: u32, address });

export const ROUTE = struct("route", {
  /** The prefix's own address, which a match does not give. */
  base: address,
  neighbor: u32,
  /** A pod's veth, or 0 for a prefix of the host. */
  ifindex: u32,
  generation: u32,
  forwardedAt: u32,
  acceptedAt: u32,
  mac: bytesOf(6),
  length: u8,
  kind: u8,
  forward: flag,
  accept: flag,
  /** A mask of `STACK_REASONS`. With `policy`, a flow crosses the stack until the rules have judged it; with any other, always. */
  viaStack: u8,
  /**
   * The prefix has just moved to another node. Packets that would be refused go to the slow path, which forwards
   * them.
   */
  departed: flag,
});

/** A grant lets a source prefix send directly to a neighbor. Its value is the time of its last use. */
export const GRANT_KEY = struct("grant_key", { source: address, length: u32, neighbor: u32 });

/** The key is an allowed IP of a Client's WireGuard device. `bits` includes the 32 of `ifindex`. */
export const ALLOWED_IP_KEY = struct("allowed_ip_key", { bits: u32, ifindex: u32, address });

/** The inner endpoint of the peer that has the prefix. It is zero while the device is being changed. */
export const ALLOWED_IP = struct("allowed_ip", { peer: address, peerPort: u16, rolePort: u16 });

/** The neighbor at the end of this path takes bare packets from this prefix. */
export const BARE_SOURCE_KEY = struct("bare_source_key", {
  source: address,
  peer: address,
  peerPort: u16,
  rolePort: u16,
  length: u16,
  underlay: u16,
});

/** There is a key for each underlay device that has GRO on. Its value is the entry end of the role's GRO device. */
export const GRO_DEVICE_KEY = struct("gro_device_key", { rolePort: u32, ifindex: u32 });

/**
 * The kernel marks what GRO merges in VXLAN framing as a tunnel's, and most kernels keep that mark after eBPF has
 * unwrapped it. A card that segments tunnels could then look for headers that are gone. So on such a node, TCP that may
 * leave again is segmented while it is still wrapped, and merged anew without the mark. The key is the Client's port.
 */
export const SPLITTER = struct("splitter", {
  entry: u32,
  exit: u32,
  /** The entry end of the GRO device. */
  groDevice: u32,
});

/**
 * An attachment ties a device to its Client. The key is the ifindex of a pod's veth, a TAP device, or the exit end
 * of an offload device.
 */
export const ATTACHMENT = struct("attachment", {
  rolePort: u32,
  /** Its budget of reports. */
  second: u32,
  spent: u32,
  /** Its budget of multicast. */
  multicastSecond: u32,
  multicastSpent: u32,
  /** Whether all that the pod sends gets `dscp`. */
  marks: flag,
  dscp: u8,
  /** Whether a policy isolates the pod, so that its packets pass only if the policy table has seen them. */
  isolatesIngress: flag,
  isolatesEgress: flag,
});

/** The one entry of the map `conntrack`. While a time-out is 0, its flows cross the stack. */
export const CONNTRACK_SETTINGS = struct("conntrack_settings", {
  /** The node's own time-outs for an established TCP connection, and for UDP. */
  tcpMs: u32,
  udpMs: u32,
  udpStreamMs: u32,
  /** Of the policy rules in force, or 0 if there have been none. */
  generation: u32,
});

/** Each role has these for each CPU. The last two are its budget of refused packets that may go to the slow path. */
export const COUNTERS = struct("counters", {
  packets: u64s(Object.keys(ACTIONS).length),
  bytes: u64s(Object.keys(ACTIONS).length),
  drops: u64s(DROP_SLOTS),
  second: u32,
  spent: u32,
});

/** A report says that a packet went through the Server because there was no direct path. */
export const REPORT = struct("report", { rolePort: u32, size: u32, quote: bytesOf(48) });

/** Drops are reported until that time. The other two are the node's budget of reports. */
export const DROP_WATCH = struct("drop_watch", { until: u32, second: u32, spent: u32 });

/** `quote` is the start of the inner packet. */
export const DROP_REPORT = struct("drop_report", {
  rolePort: u32,
  reason: u32,
  second: u32,
  size: u32,
  quote: bytesOf(64),
});

/** A macro that gives each range to another, as the first 32 bits of its address and of its mask. */
function plainRangesMacro(family: Family): string {
  const ranges = PLAIN_RANGES.filter((range) => familyOf(range.address) === family).map((range) => {
    const words = [addressBytes(range.address).readUInt32BE(0), 2 ** 32 - 2 ** (32 - familyLength(range))];
    return ` \\\n  EACH(${words.map((word) => `0x${word.toString(16)}`).join(", ")})`;
  });
  return `#define PLAIN_IPV${family}_RANGES(EACH)${ranges.join("")}`;
}

export function layoutHeader(): string {
  const enumeration = (prefix: string, values: Readonly<Record<string, number>>): string => {
    const lines = Object.entries(values).map(
      ([name, value]) => `  ${prefix}_${name.toUpperCase()} = ${value},\n`,
    );
    return `enum {\n${lines.join("")}};\n`;
  };
  return [
    "// Generated from ../maps/layout.ts, which says what each field means. Do not edit.\n#pragma once\n#include <linux/types.h>\n",
    `#define ROUTER_MAC {${[...ROUTER_MAC].join(", ")}}\n#define POD_MAC_MARK ${POD_MAC_MARK}\n#define PATH_SLOTS ${PATH_SLOTS}\n`,
    `#define INBOUND_SLOTS ${INBOUND_SLOTS}\n#define RULE_SLOTS ${RULE_SLOTS}\n#define MAX_TEMPLATE_BYTES ${MAX_TEMPLATE_BYTES}\n`,
    `#define SILENCE_MS ${SILENCE_MS}\n#define LARGE_PACKET_BYTES ${LARGE_PACKET_BYTES}\n`,
    `#define INNER_PREFIX 0x${(INNER_PREFIX.address >> 96n).toString(16)}U\n`,
    `#define SLOW_PATH_QUEUE ${SLOW_PATH.queue}\n#define SLOW_PATH_SHARE ${SLOW_PATH.share}\n`,
    `#define NO_ROLE ${NO_ROLE}\n#define LAST_DROP_REASON ${Math.max(...Object.values(DROP_REASONS))}\n`,
    `#define MARK_UNJUDGED ${PENDING_MARKS.unjudged}U\n#define MARK_UNTRANSLATED ${PENDING_MARKS.untranslated}U\n#define MARK_ADMITTED ${ADMITTED_MARK}`,
    `#define FLOW_OURS ${FLOW_MARKS.ours}\n#define FLOW_OURS_MASK ${FLOW_MARKS.oursMask}\n#define FLOW_FAST ${FLOW_MARKS.fast}`,
    `#define FLOW_GENERATION_SHIFT ${FLOW_MARKS.generationShift}\n`,
    `#define FORM_MAC_MARK ${FORM_MAC_MARK}\n#define PROBE_MAGIC 0x${PROBE_MAGIC.toString("hex")}ULL`,
    `#define VXLAN_PORT_OFFSET ${VXLAN_PORT_OFFSET}\n#define PLAIN_LINKS ${PLAIN_LINKS}`,
    `// clang-format off\n${plainRangesMacro(4)}\n${plainRangesMacro(6)}\n// clang-format on\n`,
    enumeration("FORM", FORM_NUMBERS),
    enumeration("FAMILY", { ipv4: FAMILY_BITS[4], ipv6: FAMILY_BITS[6] }),
    enumeration("STACK", STACK_REASONS),
    enumeration("PROTOCOL", PROTOCOLS),
    enumeration("ROLE", ROLE_KINDS),
    enumeration("ROUTE", ROUTE_KINDS),
    enumeration("ACTION", ACTIONS),
    enumeration("PAIRING", PAIRINGS),
    enumeration("DROP", DROP_REASONS),
    "struct address {\n  __be32 word[4];\n};\n",
    ...DECLARED.map((each) => each.declare()),
  ].join("\n");
}
