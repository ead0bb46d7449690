/** These functions convert a role's routes to and from the values of the dispatcher's map. */
import { toSeconds } from "../../datapath/clock.ts";
import { type ROUTE, ROUTE_KINDS, STACK_REASONS } from "../../datapath/maps/layout.ts";
import type { ValueOf } from "../../datapath/maps/struct.ts";
import type { Route, RouteUse, StackReason } from "../../protocol/forwarding/forwarding-table.ts";
import type { NodeId } from "../../wire/aero/identity.ts";

type StoredRoute = ValueOf<typeof ROUTE>;

export function encodeRoute(
  route: Route,
  use: RouteUse,
  numberOf: (id: NodeId | undefined) => number,
): Partial<StoredRoute> {
  const common = {
    base: route.prefix.address,
    length: route.prefix.length,
    kind: ROUTE_KINDS[route.kind],
    forwardedAt: toSeconds(use.forwardedAt),
    acceptedAt: toSeconds(use.acceptedAt),
  };
  switch (route.kind) {
    case "service":
      return { ...common, departed: route.departed };
    case "outside":
      return { ...common, neighbor: numberOf(route.gateway) };
    case "neighbor": {
      const { neighbor, generation, forward, accept, departed } = route;
      return { ...common, neighbor: numberOf(neighbor), generation, forward, accept, departed };
    }
    case "local": {
      const { attachment, viaStack = [] } = route;
      if (attachment.kind === "host") return common;
      const mask = viaStack.reduce((bits, reason) => bits | STACK_REASONS[reason], 0);
      return { ...common, ifindex: attachment.ifindex, mac: attachment.mac, viaStack: mask };
    }
  }
}

/** `neighbor` is whom the stored route's number names. Nothing for the route of a neighbor that is gone. */
export function decodeRoute(stored: StoredRoute, neighbor: NodeId | undefined): Route | undefined {
  const { base, length, kind, ifindex, mac, generation, forward, accept } = stored;
  const prefix = { address: base, length };
  if (kind === ROUTE_KINDS.service) return { kind: "service", prefix };
  if (kind === ROUTE_KINDS.outside) return { kind: "outside", prefix, gateway: neighbor };
  if (kind === ROUTE_KINDS.neighbor)
    return neighbor ? { kind: "neighbor", prefix, neighbor, generation, forward, accept } : undefined;
  if (ifindex === 0) return { kind: "local", prefix, attachment: { kind: "host" } };
  const reasons = Object.keys(STACK_REASONS) as StackReason[];
  const viaStack = reasons.filter((reason) => stored.viaStack & STACK_REASONS[reason]);
  return { kind: "local", prefix, attachment: { kind: "pod", ifindex, mac }, viaStack };
}
