/**
 * Release 0.1.0 kept pod-to-pod flows out of conntrack, and noted who began each in a map of its own. Left to
 * itself, conntrack would take the next speaker of such a flow for its initiator, and a policy would judge it
 * backwards. So an upgrade copies the map into conntrack.
 */
import { existsSync, rmSync } from "node:fs";
import type { Address } from "../../wire/ip/address.ts";
import { PROTOCOL } from "../../wire/ip/ip.ts";
import { monotonicMillis, toSeconds } from "../clock.ts";
import { conntrackUsage, createFlows } from "../netlink/netfilter/conntrack.ts";
import { type Flow, invert } from "../netlink/netfilter/conntrack-entry.ts";
import { readPinned } from "./kernel-map.ts";
import { KernelMaps } from "./kernel-maps.ts";
import { ROLE_KINDS } from "./layout.ts";
import { pinPath } from "./pins.ts";
import { address, bytesOf, Struct, u32 } from "./struct.ts";

const BYPASSED_FLOWS = pinPath("bypassed_flows");
const FLOW_KEY = new Struct("flow_key", {
  lower: address,
  higher: address,
  ports: bytesOf(4),
  protocol: u32,
});
/** `pods` is the XOR of the ifindexes of the flow's ends on this node. */
const BYPASSED_FLOW = new Struct("bypassed_flow", { seenAt: u32, pods: u32, begunByLower: u32 });

/**
 * The map never learned that a flow had ended, so most of its entries are dead. An entry is therefore kept only this
 * long after its last packet. For TCP that is longer than the default keepalive time of two hours. A connection that
 * is silent for longer still is picked up from its next packet, as after a flush.
 */
const IDLE_SECONDS = new Map<number, number>([
  [PROTOCOL.tcp, 3 * 3600],
  [PROTOCOL.udp, 120],
  [PROTOCOL.icmp, 30],
  [PROTOCOL.icmpv6, 30],
]);
/** Of the room that is left in conntrack's table. The flows that were used last go first. */
const MAX_SHARE_OF_ROOM = 1 / 4;
/** The length of a key of the routes map that has a role's port and a whole address. */
const ROUTE_KEY_BITS = 32 + 128;

/** `swapPrograms` puts today's programs on the hooks. Flows that begin meanwhile are copied after it. */
export function inheritingFlows(swapPrograms: () => void, onError: (error: unknown) => void): void {
  const attempt = (step: () => void): void => {
    try {
      step();
    } catch (error) {
      onError(error);
    }
  };
  attempt(seedConntrack);
  swapPrograms();
  attempt(seedConntrack);
  attempt(unpinFlowMaps);
}

/** Does nothing if the map is not pinned. Entries that conntrack has already are left as they are. */
export function seedConntrack(): void {
  if (!existsSync(BYPASSED_FLOWS)) return;
  const { entries, limit } = conntrackUsage();
  const room = Math.max(0, Math.floor((limit - entries) * MAX_SHARE_OF_ROOM));
  const maps = new KernelMaps();
  try {
    createFlows(recentFlows(vethFinder(maps)).take(room));
  } finally {
    maps.close();
  }
}

/** Call it once no hook holds a program that uses the two maps. */
export function unpinFlowMaps(): void {
  for (const name of ["bypassed_flows", "stack_flows"]) rmSync(pinPath(name), { force: true });
}

function* recentFlows(vethOf: (address: Address) => number): Generator<Flow> {
  const stored = readPinned(BYPASSED_FLOWS, FLOW_KEY, BYPASSED_FLOW).sort(
    ([, a], [, b]) => b.seenAt - a.seenAt,
  );
  const now = toSeconds(monotonicMillis());
  for (const [{ lower, higher, ports, protocol }, { seenAt, pods, begunByLower }] of stored) {
    const seconds = (IDLE_SECONDS.get(protocol) ?? 0) - Math.max(0, (now - seenAt) | 0);
    // If the ifindexes differ, the flow's pod has gone, and its address may be another's.
    if (seconds <= 0 || pods !== (vethOf(lower) ^ vethOf(higher))) continue;
    const fromLower = {
      source: lower,
      destination: higher,
      sourcePort: ports.readUInt16BE(0),
      destinationPort: ports.readUInt16BE(2),
    };
    const original = begunByLower ? fromLower : invert(fromLower);
    yield { protocol, original, reply: invert(original), seconds };
  }
}

/** Gives the ifindex of the pod that holds an address, or 0 if that is no pod of this node. */
function vethFinder({ roles, routes }: KernelMaps): (address: Address) => number {
  const clients = roles.entries().filter(([, { kind }]) => kind === ROLE_KINDS.client);
  const known = new Map<Address, number>();
  return (address) => {
    const ifindex =
      known.get(address) ??
      clients
        .map(([port]) => routes.get({ bits: ROUTE_KEY_BITS, rolePort: port.value, address })?.ifindex)
        .find(Boolean) ??
      0;
    known.set(address, ifindex);
    return ifindex;
  };
}
