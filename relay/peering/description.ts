/** A description is what one cluster tells a peer about its link. These functions build ours and read the peer's. */
import type { PeerDescription } from "../../api/fields/peer-description.ts";
import type { AeroLink, AeroPeer } from "../../api/kinds.ts";
import { MAX_CLUSTERS, MAX_HUBS, MAX_REVOKED } from "../../api/limits.ts";
import { linkPorts } from "../../api/names.ts";
import { clusterNameOf } from "../../kube/resources/peering.ts";
import { infraSettings } from "../../kube/settings/settings.ts";
import type { InfraNode } from "../../link/protocol/model.ts";
import type { Address } from "../../link/wire/ip/address.ts";

/** Lists the other peers that we join to this one, as their hub. */
export function transitPeersOf(peer: AeroPeer, all: readonly AeroPeer[]): AeroPeer[] {
  return all.filter(
    ({ metadata, spec }) => peer.spec.transit && spec.transit && metadata.uid !== peer.metadata.uid,
  );
}

export function describe(link: AeroLink, peer: AeroPeer, all: readonly AeroPeer[]): PeerDescription {
  const {
    identity = "",
    publicKeys = [],
    port = 0,
    relays = [],
    prefixes = [],
    revoked = [],
  } = link.status ?? {};
  const theirs = peer.status?.remote?.identity ?? "";
  const transitPeers = transitPeersOf(peer, all);
  const beyond = transitPeers
    .flatMap(({ status }) => status?.clusters ?? [])
    .filter((it) => it.identity !== theirs && !it.hubs.includes(theirs) && it.hubs.length < MAX_HUBS)
    .slice(0, MAX_CLUSTERS);
  const lists = [...transitPeers.map(({ status }) => status?.remote?.revoked ?? []), revoked];
  const share = Math.floor(MAX_REVOKED / lists.length);
  return {
    identity,
    name: clusterNameOf(link) ?? "",
    publicKeys,
    port,
    encryption: link.spec.encryption,
    ...(link.spec.protocol !== "aero" && { protocol: link.spec.protocol }),
    relays: relays.map(({ underlays: _underlays, bgp: _bgp, ...relay }) => relay),
    prefixes,
    beyond,
    acceptedPrefixes: peer.status?.acceptedPrefixes ?? [],
    revoked: [...new Set(lists.flatMap((list) => list.slice(-share)))],
  };
}

/** `dialled` says where we have reached a Relay, which may be an address that its own cluster does not know. */
export function relaysOf(
  remote: PeerDescription,
  dialled: (relayId: number) => Address | undefined,
): InfraNode[] {
  const port = linkPorts(remote.port).relay;
  return infraSettings(remote.relays, port).map(({ id, addresses, publicEndpoints = [] }) => {
    const listed = [...publicEndpoints.map(({ address }) => address), ...addresses];
    const reached = dialled(id);
    return {
      id,
      port,
      addresses: reached === undefined || listed.includes(reached) ? listed : [reached, ...listed],
    };
  });
}
