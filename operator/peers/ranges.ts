/** This file decides which of the ranges that AeroPeers list are accepted. */

import type { AeroLink, AeroPeer, AeroPrefix, AeroTunnel } from "../../api/kinds.ts";
import { MAX_PEER_PREFIXES_PER_LINK } from "../../api/limits.ts";
import { byAge } from "../../api/object.ts";
import type { RangeRefusal } from "../../api/resources/aero-peer.ts";
import { offeredClusters } from "../../kube/resources/peering.ts";
import {
  formatPrefix,
  overlaps,
  type Prefix,
  parseAddress,
  parsePrefix,
} from "../../link/wire/ip/address.ts";
import { isAccepted, type Reserved } from "../prefixes/acceptance.ts";

export interface RangePlan {
  readonly accepted: string[];
  readonly refused: RangeRefusal[];
}

/** A range that a peer lists. */
interface Listing {
  readonly peer: AeroPeer;
  readonly prefix: Prefix;
  /** The ranges that the peer offers within it, and whose they are. */
  readonly offers: readonly { readonly prefix: Prefix; readonly owner: string }[];
}

export function ownRanges(prefixes: Iterable<AeroPrefix>, links: Iterable<AeroLink>): Reserved[] {
  const own = (cidr: string, owner: string): Reserved => ({
    prefix: parsePrefix(cidr),
    reason: "OverlapsPrefix",
    description: `this cluster's ${cidr} of ${owner}`,
  });
  return [
    ...[...prefixes]
      .filter(isAccepted)
      .map(({ metadata, spec }) => own(spec.cidr, `AeroPrefix "${metadata.name}"`)),
    // A link goes on routing a range whose AeroPrefix has gone, while pods are in it.
    ...[...links].flatMap(({ metadata, status }) =>
      (status?.prefixes ?? []).map((cidr) => own(cidr, `AeroLink "${metadata.name}"`)),
    ),
  ];
}

/** By peer name. Where two peers' ranges collide, the one in force stays, and else that of the older peer. */
export function planRanges(
  peers: readonly AeroPeer[],
  reserved: readonly Reserved[],
): Map<string, RangePlan> {
  const plans = new Map(
    peers.map(({ metadata }) => [metadata.name, { accepted: [], refused: [] } as RangePlan]),
  );
  const taken = [...reserved, ...peers.flatMap(relayAddresses)];
  const listings = peers.toSorted(byAge).flatMap(listingsOf);
  const winners: Listing[] = [];
  for (const listing of listings.sort((a, b) => Number(isInForce(b)) - Number(isInForce(a)))) {
    const plan = plans.get(listing.peer.metadata.name);
    const refusal = judge(listing, taken, winners);
    if (refusal) {
      plan?.refused.push(refusal);
    } else {
      winners.push(listing);
      plan?.accepted.push(formatPrefix(listing.prefix));
    }
  }
  for (const { accepted } of plans.values()) accepted.sort();
  return plans;
}

/** For the link's status. Returns undefined if there are none. */
export function peerPrefixesOf(link: AeroLink, peers: Iterable<AeroPeer | AeroTunnel>): string[] | undefined {
  const ranges = [...peers]
    .filter(({ spec }) => spec.link === link.metadata.name)
    .flatMap(({ status }) => status?.acceptedPrefixes ?? []);
  return ranges.length > 0 ? [...new Set(ranges)].sort().slice(0, MAX_PEER_PREFIXES_PER_LINK) : undefined;
}

/** Peers' Relays' addresses are reserved: routing one into the link would send the tunnel through itself. */
function relayAddresses({ metadata, status }: AeroPeer): Reserved[] {
  return (status?.remote?.relays ?? [])
    .flatMap(({ addresses, publicAddresses = [] }) => [...addresses, ...publicAddresses])
    .map((address) => ({
      prefix: { address: parseAddress(address), length: 128 },
      reason: "OverlapsNode",
      description: `the address ${address} of a Relay of AeroPeer "${metadata.name}"`,
    }));
}

function listingsOf(peer: AeroPeer): Listing[] {
  const offers = offeredClusters(peer).flatMap(({ identity, prefixes }) =>
    prefixes.map((text) => ({ prefix: parsePrefix(text), owner: identity })),
  );
  const distinct = new Set(peer.spec.acceptPrefixes?.map((text) => formatPrefix(parsePrefix(text))));
  return [...distinct].map(parsePrefix).map((prefix) => ({
    peer,
    prefix,
    offers: offers.filter((offer) => overlaps(offer.prefix, prefix)),
  }));
}

function isInForce({ peer, prefix }: Listing): boolean {
  return peer.status?.acceptedPrefixes?.includes(formatPrefix(prefix)) ?? false;
}

function judge(
  listing: Listing,
  reserved: readonly Reserved[],
  winners: readonly Listing[],
): RangeRefusal | undefined {
  const prefix = formatPrefix(listing.prefix);
  const hit = reserved.find((other) => overlaps(other.prefix, listing.prefix));
  if (hit) return { prefix, reason: hit.reason, message: `${prefix} overlaps ${hit.description}` };
  const rival = winners.find((winner) => collides(winner, listing));
  if (rival) {
    const other = `${formatPrefix(rival.prefix)} of AeroPeer "${rival.peer.metadata.name}"`;
    return { prefix, reason: "OverlapsPeer", message: `${prefix} overlaps ${other}` };
  }
  const { link } = listing.peer.spec;
  if (winners.filter(({ peer }) => peer.spec.link === link).length < MAX_PEER_PREFIXES_PER_LINK)
    return undefined;
  const message = `${prefix} is one more than the ${MAX_PEER_PREFIXES_PER_LINK} that AeroLink "${link}" can take`;
  return { prefix, reason: "TooManyPrefixes", message };
}

/** Two paths to the same cluster may overlap. Two different clusters with the same addresses may not. */
function collides(a: Listing, b: Listing): boolean {
  if (a.peer === b.peer || !overlaps(a.prefix, b.prefix)) return false;
  if (a.peer.spec.link !== b.peer.spec.link) return true;
  return a.offers.some((one) =>
    b.offers.some((other) => one.owner !== other.owner && overlaps(one.prefix, other.prefix)),
  );
}
