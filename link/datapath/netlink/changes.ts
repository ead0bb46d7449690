/** This file subscribes to the kernel's notifications of changes to interfaces, addresses, routing and neighbors. */
import { readSync } from "node:fs";
import type { Prefix } from "../../wire/ip/address.ts";
import { native, serveFd } from "../native.ts";
import { type Message, RTM, splitMessages } from "./message.ts";
import { type Neighbor, parseNeighbor } from "./neighbors.ts";
import { parseDestination } from "./routes.ts";

/** A Change says only where to look, and not what the new state is. */
export type Change =
  /** Its state or its addresses. The kernel deletes IPv4 routes along with either, and does not say so. */
  | { readonly kind: "interface"; readonly ifindex: number }
  | { readonly kind: "route"; readonly destination: Prefix }
  /** A rule or a next-hop object, or announcements were lost. */
  | { readonly kind: "anything" };

/** The RTNLGRP numbers of linux/rtnetlink.h. */
const GROUPS = {
  link: 1,
  ipv4Address: 5,
  ipv4Route: 7,
  ipv4Rule: 8,
  ipv6Address: 9,
  ipv6Route: 11,
  ipv6Rule: 19,
  nextHop: 32,
} as const;
const NEIGHBOR_GROUP = 3;
const TC_GROUP = 4;
/** These have the ifindex at one offset. */
const INTERFACE_TYPES: readonly number[] = [RTM.NEWLINK, RTM.DELLINK, RTM.NEWADDR, RTM.DELADDR];
const ROUTE_TYPES: readonly number[] = [RTM.NEWROUTE, RTM.DELROUTE];
/** Read at a time, so that a routing daemon's flood cannot keep timers waiting. */
const BATCH = 256;
const MAX_DATAGRAM_BYTES = 65_536;

/** A change that can concern the MAC addresses of a subnet. */
export type MacChange = Change | ({ readonly kind: "neighbor" } & Neighbor);

/** Returns the function that ends the subscription. */
export function watchChanges(onChanges: (changes: readonly Change[]) => void): () => void {
  return subscribe(Object.values(GROUPS), (message) => [parseChange(message)], onChanges);
}

/** Announces interfaces, and each ARP or ND entry that is resolved. Returns the function that ends the subscription. */
export function watchMacs(onChanges: (changes: readonly MacChange[]) => void): () => void {
  const parse = (message: Message): MacChange[] => {
    if (INTERFACE_TYPES.includes(message.type)) return [parseChange(message)];
    const neighbor = message.type === RTM.NEWNEIGH ? parseNeighbor(message.payload) : undefined;
    return neighbor ? [{ kind: "neighbor", ...neighbor }] : [];
  };
  return subscribe<MacChange>([GROUPS.link, NEIGHBOR_GROUP], parse, onChanges);
}

/** Announces that some interface, qdisc or tc filter has changed. Returns the function that ends the subscription. */
export function watchDevices(onChange: () => void): () => void {
  return subscribe([GROUPS.link, TC_GROUP], () => [], onChange);
}

function subscribe<Parsed>(
  groups: readonly number[],
  parse: (message: Message) => Parsed[],
  onChanges: (changes: readonly (Parsed | Change)[]) => void,
): () => void {
  const fd = native.netlinkSubscribe(groups.reduce((mask, group) => mask | (1 << (group - 1)), 0));
  const buffer = Buffer.allocUnsafe(MAX_DATAGRAM_BYTES);
  return serveFd(fd, () => {
    const changes: (Parsed | Change)[] = [];
    try {
      for (let i = 0; i < BATCH; i++)
        changes.push(...splitMessages(buffer.subarray(0, readSync(fd, buffer))).flatMap(parse));
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "EAGAIN") changes.push({ kind: "anything" });
    }
    onChanges(changes);
  });
}

function parseChange({ type, payload }: Message): Change {
  if (INTERFACE_TYPES.includes(type)) return { kind: "interface", ifindex: payload.readInt32LE(4) };
  const destination = ROUTE_TYPES.includes(type) ? parseDestination(payload) : undefined;
  return destination ? { kind: "route", destination } : { kind: "anything" };
}
