/** The Relays of peer clusters, as neighbors of ours. Each cluster is a realm, which limits what it may send from. */

import type { NodeId } from "../../wire/aero/identity.ts";
import { type Address, endpointKey, familyOf } from "../../wire/ip/address.ts";
import type { Context } from "../context.ts";
import type { PeerLink } from "../model.ts";
import { endpointsOf, InfraSet, listInfraNodes } from "../neighbor/infra-set.ts";
import type { PathMonitor } from "../paths/monitor.ts";

export class RelayPeers {
  readonly #context: Context;
  readonly #monitor: PathMonitor;
  #byRealm = new Map<number, InfraSet>();

  constructor(context: Context, monitor: PathMonitor) {
    this.#context = context;
    this.#monitor = monitor;
  }

  stationOf(realm: number, relayId: number): NodeId | undefined {
    return this.#byRealm.get(realm)?.all.find(({ id }) => id === relayId)?.station;
  }

  stations(): NodeId[] {
    return [...this.#byRealm.values()].flatMap(({ all }) => all.map(({ station }) => station));
  }

  /**
   * Whether a group's packets may pass to and from a peer. The peer needs addresses of the group's family, which
   * it lacks if the two clusters' ranges are equal.
   */
  sharesGroup(realm: number, group: Address): boolean {
    const peer = this.#context.config.peers?.find((it) => it.realm === realm);
    return (
      peer?.multicast === true && peer.prefixes.some(({ address }) => familyOf(address) === familyOf(group))
    );
  }

  probes(station: NodeId): boolean {
    const realm = this.#context.table.neighbor(station)?.realm;
    return realm !== undefined && this.#byRealm.get(realm)?.probes(station) === true;
  }

  configure(peers: readonly PeerLink[]): void {
    const { table, settings, config } = this.#context;
    const before = this.#byRealm;
    this.#byRealm = new Map();
    // Two clusters may use the same private addresses. Ours come first, and then the earlier peer's.
    const ours = [...settings.servers, ...settings.relays].flatMap(endpointsOf);
    const taken = new Set(
      [...ours, ...(config.outside?.gateway ? [config.outside.gateway] : [])].map(endpointKey),
    );
    for (const { realm, identity, transit, relays, prefixes } of peers) {
      const listed = listInfraNodes(identity, "relay", relays).map((relay) => {
        const endpoints = relay.endpoints.filter(
          (it) => !taken.has(endpointKey(it)) && taken.add(endpointKey(it)),
        );
        return { ...relay, endpoints };
      });
      const members = before.get(realm) ?? new InfraSet(this.#context, this.#monitor, identity);
      this.#byRealm.set(realm, members);
      table.setRealm(realm, prefixes);
      members.configure(listed, listed.length, { trusted: false, realm, transit });
    }
    // These include what the table has kept from before a restart.
    for (const realm of table.realms()) if (!this.#byRealm.has(realm)) table.setRealm(realm, []);
    for (const { id, realm } of table.neighbors()) {
      if (realm !== undefined && !this.#byRealm.get(realm)?.find(id))
        table.setStanding(id, { trusted: false });
    }
  }
}
