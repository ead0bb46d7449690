/** A contact is an endpoint where a neighbor may be found. `pair` makes paths of the contacts and our underlays. */

import { type Via, viaKey } from "../../core/datagram.ts";
import { type Endpoint, sameEndpoint } from "../../wire/ip/address.ts";
import type { LinkRegistration } from "../../wire/nd/link-preference.ts";
import { isInnerAddress, scopeOf } from "../../wire/wireguard-addressing.ts";
import type { UnderlayInterface } from "../model.ts";
import { MAX_PATHS } from "../neighbor/neighbor.ts";

export interface Contact {
  readonly peer: Endpoint;
  /** The neighbor's link ID for it, once that is known. */
  linkId?: number;
  /** The neighbor was heard from there on this underlay of ours, and its NAT may pass no other. */
  readonly underlay?: number;
  /** The settings name it. */
  readonly fixed?: boolean;
}

export type FixedEndpoint = Endpoint & Pick<Contact, "linkId">;

export interface Pairing extends Via {
  readonly contact: Contact;
  /** Names our link and the neighbor's. Of the paths between the same two links, only one is used at a time. */
  readonly linkPair: string;
}

/** A public and a private address, in each family. */
const MAX_LEARNED_PER_LINK = 4;
const MAX_LEARNED = 2 * MAX_PATHS;

export function isUsable({ up, addresses }: UnderlayInterface): boolean {
  return up && addresses.length > 0;
}

/** A Server or Relay has one WireGuard device for all its underlays. */
function isOnEveryLink({ fixed, peer }: Contact): boolean {
  return fixed === true && isInnerAddress(peer.address);
}

/** The newest comes first, and the oldest is dropped unless it is in use. */
export function withContact(
  contacts: readonly Contact[],
  contact: Contact,
  inUse: (contact: Contact) => boolean,
): Contact[] {
  const others = contacts.filter(
    (each) => each.fixed || each.underlay !== contact.underlay || !sameEndpoint(each.peer, contact.peer),
  );
  const learned = others.filter(({ fixed }) => !fixed);
  const alike = learned.filter(({ linkId }) => linkId === contact.linkId);
  const crowd = alike.length >= MAX_LEARNED_PER_LINK ? alike : learned.length >= MAX_LEARNED ? learned : [];
  const evicted = crowd.findLast((each) => !inUse(each)) ?? crowd.at(-1);
  return [contact, ...others.filter((each) => each !== evicted)];
}

/**
 * Underlays with the same link ID are taken to be one network. One that the other end lacks is tried with
 * each of that end's. `links` are the neighbor's live ones, if it has said. Within a pair of links, the scope that we prefer
 * comes first, and then the order is the contacts'.
 */
export function pair(
  underlays: readonly UnderlayInterface[],
  contacts: readonly Contact[],
  links: readonly LinkRegistration[] | undefined,
): Pairing[] {
  const ours = underlays.filter(isUsable);
  const isLive = (id: number): boolean => links?.some(({ linkId }) => linkId === id) ?? true;
  const pairings = new Map<string, Pairing>();
  for (const contact of contacts) {
    const { peer, linkId } = contact;
    if (linkId !== undefined && !isLive(linkId)) continue;
    for (const { id, addresses } of ours) {
      const suits =
        contact.underlay === undefined
          ? linkId === undefined ||
            linkId === id ||
            isOnEveryLink(contact) ||
            !isLive(id) ||
            !ours.some((it) => it.id === linkId)
          : contact.underlay === id;
      const pairing = { underlay: id, peer, contact, linkPair: `${id}/${linkId}` };
      const reaches = addresses.some((address) => scopeOf(address) === scopeOf(peer.address));
      if (suits && reaches && !pairings.has(viaKey(pairing))) pairings.set(viaKey(pairing), pairing);
    }
  }
  const scopeRank = ({ underlay, peer }: Pairing): number => {
    const addresses = ours.find(({ id }) => id === underlay)?.addresses ?? [];
    return addresses.map(scopeOf).indexOf(scopeOf(peer.address));
  };
  const all = [...pairings.values()].sort((a, b) => scopeRank(a) - scopeRank(b));
  if (all.length <= MAX_PATHS) return all;
  // The first path of each pair of links comes before the second of any, and matching link IDs before the rest.
  const cost = (each: Pairing): number =>
    2 * all.filter(({ linkPair }) => linkPair === each.linkPair).indexOf(each) +
    Number(each.underlay !== each.contact.linkId);
  const kept = all.toSorted((a, b) => cost(a) - cost(b)).slice(0, MAX_PATHS);
  return all.filter((each) => kept.includes(each));
}
