/** The settings that a role is given, and the types of leases, which the roles share with the programs that run them. */

import type { NodeId } from "../wire/aero/identity.ts";
import type { Address, Endpoint, Family, Prefix } from "../wire/ip/address.ts";
import type { LinkPreference } from "../wire/nd/link-preference.ts";
import type { OmniSettings } from "../wire/omni/settings.ts";

/** A Server or a Relay, which the drafts call infrastructure elements. */
export interface InfraNode {
  /** Unique on the link. Gives the node's `fe80::ID`, its BGP router ID and its AS number. */
  readonly id: number;
  /** Its underlay addresses, best first. A neighbor uses the first that answers. */
  readonly addresses: readonly Address[];
  readonly port: number;
  /** Where it is reached from beyond a NAT or load balancer. Tried after `addresses`. */
  readonly publicEndpoints?: readonly Endpoint[];
  /** Where it is on each underlay, by link ID. With these, a neighbor needs no route to `addresses`. */
  readonly underlays?: readonly { readonly id: number; readonly addresses: readonly Address[] }[];
  /** It runs a release whose BGP has no TLS. */
  readonly plainBgp?: boolean;
}

/** What every role on a link must agree on. All of it can change while the link runs. */
export interface LinkSettings {
  /** The IDs of its AERO nodes derive from it: see `nodeId`. */
  readonly identity: string;
  /** Set on an OMNI link, which never becomes an AERO link, nor the reverse. */
  readonly omni?: OmniSettings;
  /** Of an AERO link. Every role accepts these forms, whether or not it sends them. */
  readonly neighborDiscovery?: {
    readonly routeInformation?: boolean;
    readonly dhcp?: boolean;
    readonly dhcpOptionType?: number;
  };
  readonly mtu: number;
  readonly routeOptimization: "direct" | "server" | "none";
  readonly probeIntervalMs: number;
  readonly serversPerClient: number;
  readonly servicePrefixes: readonly Prefix[];
  /** What is reached through the Relays of peer clusters. Nothing is delegated from these. */
  readonly peerPrefixes?: readonly Prefix[];
  /** Unset: pods' multicast goes nowhere. */
  readonly multicast?: {
    /** Those that deliver multicast themselves, and the UDP port that it is sent to there. */
    readonly underlayNetworks: readonly Prefix[];
    readonly underlayPort: number;
  };
  readonly servers: readonly InfraNode[];
  readonly relays: readonly InfraNode[];
  /** Unset: every Relay holds every route. Otherwise each is in one of these. */
  readonly relaySets?: readonly RelaySet[];
}

/** Relays that hold the routes of only some service prefixes (draft-templin-aerolink-55 §3.7). */
export interface RelaySet {
  /** Names it while its Relays and prefixes change. */
  readonly set: number;
  /** InfraNode ids. */
  readonly relays: readonly number[];
  readonly prefixes: readonly Prefix[];
}

/** Another cluster, as a Relay sees it. */
export interface PeerLink {
  /** Its number on our link, from 1. */
  readonly clusterId: number;
  /** Of its own link. */
  readonly identity: string;
  /** Whether we carry traffic between it and other such peers. */
  readonly transit: boolean;
  /** Whether multicast passes to and from it. */
  readonly multicast: boolean;
  readonly relays: readonly InfraNode[];
  /** What it may send from. */
  readonly prefixes: readonly Prefix[];
}

/** A peer's Relay says that it leads to a prefix. */
export interface PeerOffer {
  readonly clusterId: number;
  readonly relayId: number;
  readonly generation: number;
  /** How many clusters lie on the route, the last included. */
  readonly hops: number;
}

/** What a Client knows with no Server to tell it (draft-templin-aerolink-55 §3.25, §3.26). */
export interface Statics {
  readonly own: readonly Prefix[];
  readonly neighbors: readonly StaticNeighbor[];
}

export interface StaticNeighbor {
  readonly id: NodeId;
  /** With none, it is found when it speaks. */
  readonly addresses: readonly Address[];
  readonly port: number;
  readonly prefixes: readonly Prefix[];
}

export interface PodIdentity {
  readonly namespace: string;
  readonly name: string;
  readonly uid: string;
}

/** A holder is what a Client leases prefixes for: one interface of one pod sandbox, or, with no pod, the node itself. */
export interface Holder {
  /** 32 lower-case hex digits. The same id always gets the same delegations back. */
  readonly id: string;
  readonly pod?: PodIdentity;
  /** A claim of the pod's namespace. Its prefixes are not new, but move here from whoever has them. */
  readonly claim?: string;
}

/** A request for one prefix. */
export interface Want {
  readonly family: Family;
  /** As people write it (56, 28). Unset: the pool's own length, and nothing if the family has no pool. */
  readonly length?: number;
}

export interface Delegation {
  readonly prefix: Prefix;
  /** 32 bits, higher for each later holder of these addresses. The higher one wins everywhere. */
  readonly generation: number;
}

/** A requester is the Client and the holder behind a DHCPv6 request, as a Server sees them. */
export interface Requester {
  readonly client: string;
  readonly from: Endpoint;
  /** The sender that the message names, and whether a signature proves that. */
  readonly nodeId?: NodeId;
  readonly proven?: boolean;
  readonly holder: Holder;
}

export type LeaseAnswer =
  | { readonly kind: "granted"; readonly delegations: readonly Delegation[] }
  /** Final. The message reaches the user, so it names the cause. At most 512 bytes are carried. */
  | { readonly kind: "refused"; readonly message: string }
  /** No verdict now: the Client keeps what it has and asks again. */
  | { readonly kind: "unavailable"; readonly message: string };

/** The Client database of draft-templin-aerolink-55 §3.15.1, shared by the Servers of a link. */
export interface LeaseStore {
  /** Repeatable: a holder that already has leases gets the same ones. All of `wants` or nothing. */
  allocate(requester: Requester, wants: readonly Want[]): Promise<LeaseAnswer>;
  /** Checks, for a Renew or Rebind, that the holder still has these. Writes nothing when it has. */
  confirm(requester: Requester, prefixes: readonly Prefix[]): Promise<LeaseAnswer>;
  /** Frees all that the holder has, and answers with an empty grant. Repeatable. */
  release(requester: Requester): Promise<LeaseAnswer>;
}

export function protocolOf({ omni }: Pick<LinkSettings, "omni">): "aero" | "omni" {
  return omni ? "omni" : "aero";
}

/** One of the networks beneath the link: an underlying interface of draft-templin-aerolink-55 §3.4. */
export interface UnderlayInterface {
  /** Its link ID, 0 to 255. */
  readonly id: number;
  /** The entry for DSCP 0 also stands for every DSCP that has none. */
  readonly preferences: readonly LinkPreference[];
  /** Best first. A datagram leaves from the first of its family. */
  readonly addresses: readonly Address[];
  /** It has carrier. */
  readonly up: boolean;
}
