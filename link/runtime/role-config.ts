/** A runtime is configured with IP addresses. Its role is told what the underlay makes of them. */
import type { RoleConfig } from "../protocol/context.ts";
import type { InfraNode } from "../protocol/model.ts";
import { endpointsOf } from "../protocol/neighbor/infra-set.ts";
import type { UnderlayKind } from "../underlay/table.ts";
import type { Addressing, ConfiguredNode, Underlay } from "../underlay/underlay.ts";
import { type NodeId, nodeId } from "../wire/aero/identity.ts";
import type { Address, Endpoint } from "../wire/ip/address.ts";
import type { UnderlaySpec } from "../wire/underlay-spec.ts";

export interface RuntimeConfig extends Omit<RoleConfig, "underlays" | "minPathMtu" | "hidesNats"> {
  readonly settings: RoleConfig["settings"] & {
    /** With none, the interface that holds `addresses` is the only underlay. */
    readonly underlays?: readonly UnderlaySpec[];
  };
  /** The node's addresses, best first. */
  readonly addresses: readonly Address[];
  /** False leaves every tunnelled packet to the slow path. */
  readonly fastPath: boolean;
  readonly encryption?: UnderlayKind;
}

/** Gives the config of a role on this underlay, and tells the underlay which nodes it names. */
export function configureOver(
  { routes, capabilities, addressing }: Underlay,
  config: RuntimeConfig,
): RoleConfig {
  const { minPathMtu, hidesNats } = capabilities;
  const { settings } = config;
  const multicast = settings.multicast && { ...settings.multicast, underlayNetworks: [] };
  const fitted: RoleConfig = {
    ...config,
    settings: capabilities.multicast ? settings : { ...settings, multicast },
    underlays: routes.interfaces,
    minPathMtu,
    hidesNats,
  };
  return addressing ? withAddressesOf(addressing, fitted) : fitted;
}

function withAddressesOf(addressing: Addressing, config: RoleConfig): RoleConfig {
  const { settings, peers, outside, statics } = config;
  const nodes: ConfiguredNode[] = [];
  const locate = (id: NodeId, endpoints: readonly Endpoint[]): Address[] => {
    nodes.push({ id, endpoints });
    return [addressing.addressOf(id)];
  };
  const locateAll = (identity: string, role: "server" | "relay", infra: readonly InfraNode[]): InfraNode[] =>
    infra.map((it) => ({
      id: it.id,
      port: it.port,
      addresses: locate(nodeId(identity, role, it.id), endpointsOf(it)),
    }));
  const located: RoleConfig = {
    ...config,
    settings: {
      ...settings,
      servers: locateAll(settings.identity, "server", settings.servers),
      relays: locateAll(settings.identity, "relay", settings.relays),
    },
    peers: peers?.map((peer) => ({ ...peer, relays: locateAll(peer.identity, "relay", peer.relays) })),
    // The gateway is on this node, so the underlay need not find it.
    outside: outside?.gateway
      ? { gateway: { ...outside.gateway, address: addressing.addressOf(outside.gateway.nodeId) } }
      : outside,
    statics: statics && {
      own: statics.own,
      neighbors: statics.neighbors.map((it) => ({ ...it, addresses: locate(it.id, endpointsOf(it)) })),
    },
  };
  addressing.setNodes(nodes);
  return located;
}
