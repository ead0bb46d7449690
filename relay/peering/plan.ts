/** These functions derive a Relay's route policy, neighbors and trusted keys from the AeroPeers and AeroDocuments. */
import type { AeroPeer } from "../../api/kinds.ts";
import { byAge } from "../../api/object.ts";
import { lentTo } from "../../kube/resources/claim-loans.ts";
import { reachableClusters } from "../../kube/resources/peering.ts";
import type { RoutePolicy } from "../../link/bgp/peer-routes.ts";
import type { PeerLink } from "../../link/protocol/model.ts";
import type { KnownNode } from "../../link/trust/keyring.ts";
import { PublicKey } from "../../link/trust/keys.ts";
import { type NodeId, nodeId } from "../../link/wire/aero/identity.ts";
import { type Address, type Prefix, parsePrefix } from "../../link/wire/ip/address.ts";
import { isAdmitted } from "./connection/admission.ts";
import { relaysOf } from "./description.ts";

export type Loans = ReadonlyMap<string, readonly Prefix[]>;

/** Lists the peers that are clusters and not routers, the oldest first. */
export function clustersAmong(peers: Iterable<AeroPeer>): AeroPeer[] {
  return [...peers].filter(({ spec }) => !spec.router).sort(byAge);
}

export function policyOf(peer: AeroPeer, loans: Loans): RoutePolicy {
  const ranges = (peer.status?.acceptedPrefixes ?? []).map(parsePrefix);
  // Anyone can say that it leads to a cluster. It counts only if we take some of that cluster's range from it.
  const clusters = reachableClusters(peer, peer.status?.acceptedPrefixes ?? [], "").map(
    ({ identity }) => identity,
  );
  return { ranges, lent: lentTo(loans, clusters), transit: peer.spec.transit };
}

export function linksOf(
  peers: readonly AeroPeer[],
  loans: Loans,
  dialled: (peer: AeroPeer, relayId: number) => Address | undefined,
): PeerLink[] {
  return peers.filter(isAdmitted).flatMap((peer) => {
    const { realm: clusterId, remote } = peer.status ?? {};
    if (clusterId === undefined || !remote) return [];
    const { ranges, lent, transit } = policyOf(peer, loans);
    const relays = relaysOf(remote, (relayId) => dialled(peer, relayId));
    const { multicast } = peer.spec;
    return {
      clusterId,
      identity: remote.identity,
      transit,
      multicast,
      relays,
      prefixes: [...ranges, ...lent],
    };
  });
}

export function directoryOf(peers: readonly AeroPeer[]): Map<NodeId, KnownNode> {
  const remotes = peers
    .filter(isAdmitted)
    .flatMap(({ status }) => (status?.realm ? (status.remote ?? []) : []));
  return new Map(
    remotes.flatMap(({ identity, publicKeys, relays }) => {
      const known = { keys: publicKeys.flatMap((text) => PublicKey.tryParse(text) ?? []) };
      return relays.map(({ id }) => [nodeId(identity, "relay", id), known] as const);
    }),
  );
}
