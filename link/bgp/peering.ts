/**
 * These functions decide which Servers and Relays have BGP sessions, and under which AS numbers (draft-templin-
 * aerolink-55 §3.7).
 */
import type { InfraNode } from "../protocol/model.ts";
import { type Address, familyOf, formatAddress, unspecified } from "../wire/ip/address.ts";

/** The first 32-bit private AS number, RFC 6996 §5. */
const FIRST_PRIVATE_ASN = 4_200_000_000;
const PRIVATE_ASNS = 94_967_295;

/** What a Relay takes from one Server. It ends the session of a Server that sends more. */
export const MAX_ROUTES_PER_PEER = 1_000_000;

export type Side = "server" | "relay";

/** A Peering is one wanted session, as one of its ends sees it. */
export interface Peering {
  /** The ID of the Server or Relay at the other end. */
  readonly id: number;
  readonly local: Address;
  readonly remote: Address;
  /** Unset for a Relay, which waits to be dialled. */
  readonly dialPort?: number;
  /** The session has no TLS, because one end still runs the first release. */
  readonly plain?: true;
}

export function asnOf(id: number): number {
  return FIRST_PRIVATE_ASN + id;
}

/** To its peers, a cluster is one autonomous system. */
export function clusterAsn(identity: string): number {
  return asnOf(Number(BigInt(`0x${identity}`) % BigInt(PRIVATE_ASNS)));
}

export function routerIdOf(id: number): string {
  return formatAddress(unspecified(4) + BigInt(id));
}

/**
 * Plans the sessions of a Server or Relay, by peer ID. The Server's order of addresses picks the family, so both
 * ends arrive at the same pair. A peer with no family in common is left out, and so is one at the address of an
 * earlier peer, since a Relay tells Servers apart by address.
 */
export function planPeerings(side: Side, self: InfraNode, peers: readonly InfraNode[]): Map<number, Peering> {
  const plan = new Map<number, Peering>();
  for (const peer of peers) {
    const peering = side === "server" ? dial(self, peer) : expect(self, peer);
    if (!peering || plan.values().some(({ remote }) => remote === peering.remote)) continue;
    plan.set(peer.id, self.plainBgp || peer.plainBgp ? { ...peering, plain: true } : peering);
  }
  return plan;
}

/** A Server dials by an underlay that both are on, if they say which they are on, and otherwise by their nodes' addresses. */
function dial(server: InfraNode, relay: InfraNode): Peering | undefined {
  const shared = (server.underlays ?? []).map(({ id, addresses }) => ({
    ours: addresses,
    theirs: relay.underlays?.find((it) => it.id === id)?.addresses ?? [],
  }));
  for (const { ours, theirs } of [...shared, { ours: server.addresses, theirs: relay.addresses }]) {
    for (const local of ours) {
      const remote = theirs.find((address) => familyOf(address) === familyOf(local));
      if (remote !== undefined) return { id: relay.id, local, remote, dialPort: relay.port };
    }
  }
  return undefined;
}

function expect(relay: InfraNode, server: InfraNode): Peering | undefined {
  const dialled = dial(server, relay);
  return dialled && { id: server.id, local: dialled.remote, remote: dialled.local };
}
