/**
 * `RelayPeers` makes the Relays of peer clusters neighbors of this Relay. Each is marked with its cluster's
 * ID, which limits it to sending from that cluster's prefixes.
 */

import type { NodeId } from "../../wire/aero/identity.ts";
import { type Address, endpointKey, familyOf } from "../../wire/ip/address.ts";
import type { PeerLink } from "../model.ts";
import { endpointsOf, InfraSet, listInfraNodes } from "../neighbor/infra-set.ts";
import type { RoleContext } from "../role-context.ts";

export class RelayPeers {
  readonly #context: RoleContext;
  #byCluster = new Map<number, InfraSet>();

  constructor(context: RoleContext) {
    this.#context = context;
  }

  nodeIdOf(clusterId: number, relayId: number): NodeId | undefined {
    return this.#byCluster.get(clusterId)?.all.find(({ id }) => id === relayId)?.nodeId;
  }

  nodeIds(): NodeId[] {
    return [...this.#byCluster.values()].flatMap(({ all }) => all.map(({ nodeId }) => nodeId));
  }

  /**
   * Whether a group's packets may pass to and from a peer. The peer needs addresses of the group's family, which
   * it lacks if the two clusters' ranges are equal.
   */
  sharesGroup(clusterId: number, group: Address): boolean {
    const peer = this.#context.config.peers?.find((it) => it.clusterId === clusterId);
    return (
      peer?.multicast === true && peer.prefixes.some(({ address }) => familyOf(address) === familyOf(group))
    );
  }

  probes(nodeId: NodeId): boolean {
    const clusterId = this.#context.table.neighbor(nodeId)?.clusterId;
    return clusterId !== undefined && this.#byCluster.get(clusterId)?.probes(nodeId) === true;
  }

  configure(peers: readonly PeerLink[]): void {
    const { table, settings, config } = this.#context;
    const before = this.#byCluster;
    this.#byCluster = new Map();
    // Two clusters may use the same private addresses. Ours come first, and then the earlier peer's.
    const ours = [...settings.servers, ...settings.relays].flatMap(endpointsOf);
    const taken = new Set(
      [...ours, ...(config.outside?.gateway ? [config.outside.gateway] : [])].map(endpointKey),
    );
    for (const { clusterId, identity, transit, relays, prefixes } of peers) {
      const listed = listInfraNodes(identity, "relay", relays).map((relay) => {
        const endpoints = relay.endpoints.filter(
          (it) => !taken.has(endpointKey(it)) && taken.add(endpointKey(it)),
        );
        return { ...relay, endpoints };
      });
      const infraSet = before.get(clusterId) ?? new InfraSet(this.#context, identity);
      this.#byCluster.set(clusterId, infraSet);
      table.setClusterPrefixes(clusterId, prefixes);
      infraSet.configure(listed, listed.length, { trusted: false, clusterId, transit });
    }
    // These include what the table has kept from before a restart.
    for (const clusterId of table.clusterIds())
      if (!this.#byCluster.has(clusterId)) table.setClusterPrefixes(clusterId, []);
    for (const { id, clusterId } of table.neighbors()) {
      if (clusterId !== undefined && !this.#byCluster.get(clusterId)?.find(id))
        table.setTrust(id, { trusted: false });
    }
  }
}
