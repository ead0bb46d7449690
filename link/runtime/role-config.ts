/** A role's settings as they are inside WireGuard, where each station that they name has another address. */
import type { RoleConfig } from "../protocol/context.ts";
import type { InfraNode } from "../protocol/model.ts";
import { endpointsOf } from "../protocol/neighbor/infra-set.ts";
import { type NodeId, nodeId } from "../wire/aero/identity.ts";
import type { Address, Endpoint } from "../wire/ip/address.ts";
import { ONLY_LINK } from "../wire/nd/link-preference.ts";
import { innerAddress, WIREGUARD_OVERHEAD } from "../wire/wireguard-addressing.ts";

/** A station that the settings name, and where its own UDP port really is. */
export interface Located {
  readonly id: NodeId;
  readonly endpoints: readonly Endpoint[];
}

export interface InnerConfig {
  readonly config: RoleConfig;
  /** By inner address. */
  readonly located: ReadonlyMap<Address, Located>;
}

const MIN_UNDERLAY_MTU = 1280;

export function innerConfig(real: RoleConfig): InnerConfig {
  const { settings, outside, statics } = real;
  const located = new Map<Address, Located>();
  const locate = (id: NodeId, endpoints: readonly Endpoint[]): Address => {
    const address = innerAddress(id, ONLY_LINK.linkId);
    located.set(address, { id, endpoints });
    return address;
  };
  const move = (identity: string, role: "server" | "relay", members: readonly InfraNode[]): InfraNode[] =>
    members.map((member) => {
      const { id, port } = member;
      return { id, port, addresses: [locate(nodeId(identity, role, id), endpointsOf(member))] };
    });

  const config: RoleConfig = {
    ...real,
    concealed: true,
    minPathMtu: MIN_UNDERLAY_MTU - WIREGUARD_OVERHEAD[6],
    settings: {
      ...settings,
      multicast: settings.multicast && { ...settings.multicast, underlayNetworks: [] },
      servers: move(settings.identity, "server", settings.servers),
      relays: move(settings.identity, "relay", settings.relays),
    },
    peers: real.peers?.map((peer) => ({ ...peer, relays: move(peer.identity, "relay", peer.relays) })),
    outside: outside?.gateway
      ? { gateway: { ...outside.gateway, address: innerAddress(outside.gateway.nodeId, ONLY_LINK.linkId) } }
      : outside,
    statics: statics && {
      own: statics.own,
      neighbors: statics.neighbors.map((neighbor) => ({
        ...neighbor,
        addresses: [locate(neighbor.id, endpointsOf(neighbor))],
      })),
    },
  };
  return { config, located };
}
