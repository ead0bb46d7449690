/** An Opening is one kind of traffic that a node's own firewall must accept for Aerolink to work. */
import { linkPorts, MAX_PORT } from "../../../api/names.ts";
import { parseListenerKey } from "../../../link/wire/encap/config.ts";
import { wireGuardPorts } from "../../../link/wire/wireguard-addressing.ts";
import type { LinkRules } from "../host/tables/ruleset.ts";

export type Hook = "input" | "forward";

export type Opening =
  /** What comes from, or goes to, a pod's veth or a link's device. */
  | { readonly kind: "pods"; readonly direction: "from" | "to" }
  | {
      readonly kind: "ports";
      readonly protocol: "tcp" | "udp";
      readonly first: number;
      readonly last: number;
    }
  | { readonly kind: "protocol"; readonly number: number };

export type Openings = Readonly<Record<Hook, readonly Opening[]>>;

export const NO_OPENINGS: Openings = { input: [], forward: [] };

/** Starts the comment of each rule that the agent puts in another's chain. */
export const COMMENT_PREFIX = "aerolink-agent: ";

const FROM_PODS: Opening = { kind: "pods", direction: "from" };
const TO_PODS: Opening = { kind: "pods", direction: "to" };

export function openingsFor(links: readonly LinkRules[]): Openings {
  if (links.length === 0) return NO_OPENINGS;
  // Kubernetes lets pods reach their node, and IPVS takes a Service's traffic through the input hook.
  return { input: [FROM_PODS, ...links.flatMap(portsOf)], forward: [FROM_PODS, TO_PODS] };
}

/** No two openings have the same comment, so rules can be compared by their comments alone. */
export function commentOf(opening: Opening): string {
  switch (opening.kind) {
    case "pods":
      return `${COMMENT_PREFIX}${opening.direction} pods`;
    case "ports":
      return `${COMMENT_PREFIX}${opening.protocol} ${formatPorts(opening)}`;
    case "protocol":
      return `${COMMENT_PREFIX}protocol ${opening.number}`;
  }
}

export function formatPorts({ first, last }: { first: number; last: number }, separator = "-"): string {
  return first === last ? `${first}` : `${first}${separator}${last}`;
}

/** The ports that nodes use among themselves. Those for hosts, peering and monitoring are the administrator's to open. */
function portsOf({ port, encrypted, underlays = [], listeners = [] }: LinkRules): Opening[] {
  const ports = linkPorts(port);
  const udp = (first: number, last = first): Opening => ({ kind: "ports", protocol: "udp", first, last });
  const wireGuard = (encrypted ? [...new Set([0, ...underlays])] : [])
    .map((id) => wireGuardPorts(ports, id))
    .filter(({ first, count }) => first + count - 1 <= MAX_PORT);
  return [
    udp(ports.server, ports.relay),
    udp(ports.multicast),
    ...wireGuard.map(({ first, count }) => udp(first, first + count - 1)),
    { kind: "ports", protocol: "tcp", first: ports.relay, last: ports.relay },
    ...listeners
      .map(parseListenerKey)
      .map(({ isUdp, number }): Opening => (isUdp ? udp(number) : { kind: "protocol", number })),
  ];
}
