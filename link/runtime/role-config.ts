/** A runtime is configured with IP addresses. Its role is told what the underlay makes of them. */
import type { Gateway, RoleConfig } from "../protocol/context.ts";
import type { InfraNode, UnderlayInterface } from "../protocol/model.ts";
import { endpointsOf } from "../protocol/neighbor/infra-set.ts";
import { isUsable } from "../protocol/paths/contacts.ts";
import type { Addressing, ConfiguredNode, Underlay } from "../underlay/underlay.ts";
import { type NodeId, nodeId } from "../wire/aero/identity.ts";
import type { Address } from "../wire/ip/address.ts";
import type { UnderlaySpec } from "../wire/underlay-spec.ts";
import { type EncryptionMode, isInnerAddress } from "../wire/wireguard-addressing.ts";

export interface RuntimeConfig
  extends Omit<RoleConfig, "underlays" | "minPathMtu" | "hidesNats" | "prefersEncrypted"> {
  readonly settings: RoleConfig["settings"] & {
    /** With none, the interface that holds `addresses` is the only underlay. */
    readonly underlays?: readonly UnderlaySpec[];
  };
  /** The node's addresses, best first. */
  readonly addresses: readonly Address[];
  /** False leaves every tunnelled packet to the slow path. */
  readonly fastPath: boolean;
  readonly encryption?: EncryptionMode;
}

/** Gives the config of a role on this underlay, and tells the underlay which nodes it names. */
export function configureOver(
  { routes, capabilities, addressing }: Underlay,
  config: RuntimeConfig,
): RoleConfig {
  const { minPathMtu, hidesNats } = capabilities;
  const { settings, encryption } = config;
  const isDual = encryption === "accepted" || encryption === "preferred";
  const multicast = settings.multicast && { ...settings.multicast, underlayNetworks: [] };
  const fitted: RoleConfig = {
    ...config,
    settings: capabilities.multicast ? settings : { ...settings, multicast },
    underlays: isDual ? joinedByLinkId(routes.interfaces) : routes.interfaces,
    minPathMtu,
    hidesNats,
    ...(isDual && { prefersEncrypted: encryption === "preferred" }),
  };
  return addressing ? withAddressesOf(addressing, fitted) : fitted;
}

/** To a role, a WireGuard device and the interface beneath it are one link, with addresses of several scopes. */
function joinedByLinkId(interfaces: readonly UnderlayInterface[]): UnderlayInterface[] {
  return Array.from(
    Map.groupBy(interfaces, (it) => it.id),
    ([id, parts]) => {
      const usable = parts.filter(isUsable);
      const plain = parts.find(({ addresses }) => !addresses.some(isInnerAddress)) ?? parts[0];
      return {
        id,
        preferences: plain?.preferences ?? [],
        addresses: usable.flatMap(({ addresses }) => addresses),
        up: usable.length > 0,
      };
    },
  );
}

/** The nodes' addresses inside the underlay replace those on the IP network, or join them if the role has both. */
function withAddressesOf(addressing: Addressing, config: RoleConfig): RoleConfig {
  const { settings, peers, outside, statics } = config;
  const keepsPlain = config.prefersEncrypted !== undefined;
  const nodes: ConfiguredNode[] = [];
  const locate = (id: NodeId, node: Omit<InfraNode, "id">): Address[] => {
    nodes.push({ id, endpoints: endpointsOf(node) });
    return [...(keepsPlain ? node.addresses : []), addressing.addressOf(id)];
  };
  const locateAll = (identity: string, role: "server" | "relay", infra: readonly InfraNode[]): InfraNode[] =>
    infra.map((it) => ({
      ...(keepsPlain ? it : { id: it.id, port: it.port }),
      addresses: locate(nodeId(identity, role, it.id), it),
    }));
  // The gateway is on this node, so the underlay need not find it.
  const locateGateway = (gateway: Gateway): Gateway => {
    const address = addressing.addressOf(gateway.nodeId);
    return keepsPlain ? { ...gateway, innerAddress: address } : { ...gateway, address };
  };
  const located: RoleConfig = {
    ...config,
    settings: {
      ...settings,
      servers: locateAll(settings.identity, "server", settings.servers),
      relays: locateAll(settings.identity, "relay", settings.relays),
    },
    peers: peers?.map((peer) => ({ ...peer, relays: locateAll(peer.identity, "relay", peer.relays) })),
    outside: outside?.gateway ? { gateway: locateGateway(outside.gateway) } : outside,
    statics: statics && {
      own: statics.own,
      neighbors: statics.neighbors.map((it) => ({ ...it, addresses: locate(it.id, it) })),
    },
  };
  addressing.setNodes(nodes);
  return located;
}
