/** What the AeroPeers and AeroDocuments mean for a Relay's routes, neighbors and keys. */
import type { AeroPeer } from "../../api/kinds.ts";
import { byAge } from "../../api/object.ts";
import type { PeerLink } from "../../link/roles/model.ts";
import type { RoutePolicy } from "../../link/routing/peer-routes.ts";
import type { KnownStation } from "../../link/trust/keyring.ts";
import { PublicKey } from "../../link/trust/keys.ts";
import { type Address, type Prefix, parsePrefix } from "../../link/wire/address.ts";
import { type StationId, stationId } from "../../link/wire/identity.ts";
import { lentTo } from "../claims/lending.ts";
import { reachableClusters } from "../plan/peer-ranges.ts";
import { isAdmitted } from "./admission.ts";
import { relaysOf } from "./description.ts";

export type Loans = ReadonlyMap<string, readonly Prefix[]>;

/** The oldest first. */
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
    const { realm, remote } = peer.status ?? {};
    if (realm === undefined || !remote) return [];
    const { ranges, lent, transit } = policyOf(peer, loans);
    const relays = relaysOf(remote, (relayId) => dialled(peer, relayId));
    const { multicast } = peer.spec;
    return { realm, identity: remote.identity, transit, multicast, relays, prefixes: [...ranges, ...lent] };
  });
}

export function directoryOf(peers: readonly AeroPeer[]): Map<StationId, KnownStation> {
  const remotes = peers
    .filter(isAdmitted)
    .flatMap(({ status }) => (status?.realm ? (status.remote ?? []) : []));
  return new Map(
    remotes.flatMap(({ identity, publicKeys, relays }) => {
      const station = { keys: publicKeys.flatMap((text) => PublicKey.tryParse(text) ?? []) };
      return relays.map(({ id }) => [stationId(identity, "relay", id), station] as const);
    }),
  );
}
