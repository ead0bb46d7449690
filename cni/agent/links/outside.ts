/** An Outside says how pods' traffic for destinations beyond their link leaves the cluster, as one node sees it. */
import type { AeroLink } from "../../../api/kinds.ts";
import type { InfraSettings } from "../../../kube/settings/settings.ts";
import { type NodeId, nodeId } from "../../../link/wire/aero/identity.ts";
import { type Endpoint, type Prefix, parsePrefix } from "../../../link/wire/ip/address.ts";

export interface Outside {
  /** Whether it goes through the Relays, with its source kept. */
  readonly viaRelays: boolean;
  /** Destinations for which it leaves the pod's own node, with its source kept. */
  readonly unmasqueraded: readonly Prefix[];
  /** Destinations behind BGP routers, for which it goes through the Relays in any mode. */
  readonly routed: readonly Prefix[];
  /** This node's Relay, if it has one. The outside then routes the link's prefixes to this node. */
  readonly gateway?: Endpoint & { readonly nodeId: NodeId };
}

/** Nothing if all of it is masqueraded, so that the outside never sees a pod's address. */
export function outsideOf(
  { spec, status }: AeroLink,
  relays: readonly InfraSettings[],
  node: string,
): Outside | undefined {
  const viaRelays = spec.outside?.mode === "relays";
  const unmasqueraded = (spec.outside?.nonMasqueradeCIDRs ?? []).map(parsePrefix);
  const routed = (status?.routerPrefixes ?? []).map(parsePrefix);
  if (!viaRelays && unmasqueraded.length === 0 && routed.length === 0) return undefined;
  const relay = relays.find((it) => it.node === node);
  const address = relay?.addresses[0];
  if (!relay || address === undefined) return { viaRelays, unmasqueraded, routed };
  const relayId = nodeId(status?.identity ?? "", "relay", relay.id);
  return { viaRelays, unmasqueraded, routed, gateway: { address, port: relay.port, nodeId: relayId } };
}

/** A Relay's node is where the detour ends, so its own pods take none. */
export function takesDetour(outside: Outside | undefined): boolean {
  return outside !== undefined && !outside.gateway && (outside.viaRelays || outside.routed.length > 0);
}

/** Whether it leaves from this node by the routes that its Relay has learned. */
export function followsRouters(outside: Outside | undefined): boolean {
  return outside?.gateway !== undefined && outside.routed.length > 0;
}
