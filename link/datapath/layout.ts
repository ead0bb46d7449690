/**
 * The keys and values of the dispatcher's maps. bpf/layout.h is generated from this file.
 *
 * Maps are pinned and outlive the processes that write them, so this is a stored format: any change
 * to a struct, a number or a map's size needs a new LAYOUT_VERSION and a migration.
 */
import { DROP_REASONS } from "../wire/drop.ts";
import { ROUTER_MAC } from "./ethernet.ts";
import { address, bytesOf, flag, Struct, u8, u16, u32, u64s } from "./struct.ts";

export const LAYOUT_VERSION = 1;

export const ROLES = { client: 0, server: 1, relay: 2 } as const;
export const ROUTE_KINDS = { service: 0, local: 1, neighbor: 2, outside: 3 } as const;
export const ACTIONS = { direct: 0, relayed: 1, forwarded: 2, delivered: 3 } as const;
/** Inner family over outer family. */
export const PAIRINGS = { "4in4": 1, "6in4": 2, "4in6": 4, "6in6": 8 } as const;
export const STACK_REASONS = { policy: 1, shaping: 2, subnet: 4 } as const;

const DROP_SLOTS = 32;

export const ID = new Struct("id", { value: u32 });

/** One role of one link on this node. Its UDP port is its key in every map. */
export const STATION = new Struct("station", {
  ipv4: address,
  ipv6: address,
  /** 0: none. */
  defaultPath: u32,
  /** A Client's TAP device. */
  device: u32,
  /** When its process last wrote this. Like every time here, in seconds of the monotonic clock. */
  aliveAt: u32,
  role: u8,
  /** What the kernel carries; the rest goes by the slow path. */
  pairings: u8,
  /** Whether to report packets that have no direct path. */
  optimize: flag,
  padding: u8,
});

/** Gives the id of the path that a packet came by. */
export const ORIGIN_KEY = new Struct("origin_key", { address, port: u16, station: u16 });

/** By id, whose high 16 bits are its station. */
export const PATH = new Struct("path", {
  remote: address,
  local: address,
  nextHop: address,
  /** 0 if the kernel cannot send there itself. */
  ifindex: u32,
  port: u16,
  mtu: u16,
  proven: flag,
  trusted: flag,
  /** It leads to another station of this node. */
  onNode: flag,
  padding: u8,
});

/** `bits` counts the station's 32 as well as the prefix's. */
export const ROUTE_KEY = new Struct("route_key", { bits: u32, station: u32, address });

export const ROUTE = new Struct("route", {
  /** The prefix's own address, which a match does not give. */
  base: address,
  path: u32,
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
  /** A mask of `STACK_REASONS`. While it is not 0, none of a pod's packets bypasses the host's stack. */
  viaStack: u8,
  padding: u8,
});

/** Gives the time of its last use. */
export const GRANT_KEY = new Struct("grant_key", { source: address, length: u32, path: u32 });

/** By the ifindex of a pod's veth or a TAP device. The rest is its budget of reports. */
export const ATTACHMENT = new Struct("attachment", { station: u32, second: u32, spent: u32 });

/** By station, for each CPU. The last two are its budget of refusals for the slow path. */
export const COUNTERS = new Struct("counters", {
  packets: u64s(Object.keys(ACTIONS).length),
  bytes: u64s(Object.keys(ACTIONS).length),
  drops: u64s(DROP_SLOTS),
  second: u32,
  spent: u32,
});

/** A packet went through the Server for want of a neighbor entry. */
export const REPORT = new Struct("report", { station: u32, size: u32, quote: bytesOf(48) });

export function layoutHeader(): string {
  const enumeration = (prefix: string, values: Readonly<Record<string, number>>): string => {
    const lines = Object.entries(values).map(
      ([name, value]) => `  ${prefix}_${name.toUpperCase()} = ${value},\n`,
    );
    return `enum {\n${lines.join("")}};\n`;
  };
  return [
    "// Generated from ../layout.ts, which says what each field means. Do not edit.\n#pragma once\n#include <linux/types.h>\n",
    `#define ROUTER_MAC {${[...ROUTER_MAC].join(", ")}}\n`,
    enumeration("ROLE", ROLES),
    enumeration("ROUTE", ROUTE_KINDS),
    enumeration("ACTION", ACTIONS),
    enumeration("PAIRING", PAIRINGS),
    enumeration("DROP", DROP_REASONS),
    "struct address {\n  __be32 word[4];\n};\n",
    ...[STATION, ORIGIN_KEY, PATH, ROUTE_KEY, ROUTE, GRANT_KEY, ATTACHMENT, COUNTERS, REPORT].map((each) =>
      each.declare(),
    ),
  ].join("\n");
}
