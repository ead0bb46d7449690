/**
 * The part of GoBGP 4's gRPC interface that we use. Only field numbers and wire types travel, so the
 * names are ours, an enumeration is a plain number, and a field that is left out is skipped.
 */
import { fromJSON, type ServiceDefinition } from "@grpc/proto-loader";
import type { Family } from "../../wire/ip/address.ts";

/** For each field, its number and its type. `[]` marks a list. */
const MESSAGES: Record<string, Record<string, [number, string]>> = {
  Nothing: {},
  Family: { afi: [1, "uint32"], safi: [2, "uint32"] },

  Start: { speaker: [1, "Speaker"] },
  Speaker: { asn: [1, "uint32"], routerId: [2, "string"], port: [3, "int32"], listenOn: [4, "string[]"] },

  NewPolicy: { policy: [1, "Policy"] },
  Policy: { name: [1, "string"], rules: [2, "Rule[]"] },
  Rule: { name: [1, "string"], when: [2, "Match"], action: [3, "Action"] },
  Match: { origin: [8, "uint32"] },
  Action: { verdict: [1, "uint32"] },
  NewFilter: { filter: [1, "Filter"] },
  Filter: { direction: [2, "uint32"], policies: [4, "Policy[]"], otherwise: [5, "uint32"] },

  NewPeer: { peer: [1, "Peer"] },
  OldPeer: { address: [1, "string"] },
  Peer: {
    identity: [2, "PeerIdentity"],
    multihop: [3, "Multihop"],
    state: [5, "PeerState"],
    timers: [6, "Timers"],
    transport: [7, "Transport"],
    families: [10, "PeerFamily[]"],
  },
  PeerIdentity: { address: [4, "string"], asn: [5, "uint32"] },
  Multihop: { enabled: [1, "bool"], ttl: [2, "uint32"] },
  PeerState: { session: [13, "uint32"] },
  Timers: { seconds: [1, "TimerSeconds"] },
  TimerSeconds: { connectRetry: [1, "uint32"], hold: [2, "uint32"], keepalive: [3, "uint32"] },
  Transport: { localAddress: [1, "string"], passive: [4, "bool"], remotePort: [6, "uint32"] },
  PeerFamily: { use: [2, "FamilyUse"] },
  FamilyUse: { family: [1, "Family"], enabled: [2, "bool"] },

  PathBatch: { table: [1, "uint32"], paths: [3, "Path[]"] },
  Path: {
    destination: [1, "Destination"],
    attributes: [2, "Attribute[]"],
    withdrawn: [5, "bool"],
    family: [9, "Family"],
    peerAsn: [10, "uint32"],
    peerAddress: [15, "string"],
  },
  Destination: { prefix: [1, "Prefix"] },
  Prefix: { length: [1, "uint32"], address: [2, "string"] },
  Attribute: {
    origin: [2, "Nothing"],
    asPath: [3, "AsPath"],
    nextHop: [4, "NextHop"],
    large: [21, "LargeCommunities"],
  },
  AsPath: { segments: [1, "AsSegment[]"] },
  AsSegment: { kind: [1, "uint32"], numbers: [2, "uint32[]"] },
  NextHop: { address: [1, "string"] },
  LargeCommunities: { communities: [1, "LargeCommunity[]"] },
  LargeCommunity: { asn: [1, "uint32"], meaning: [2, "uint32"], value: [3, "uint32"] },

  Subscription: { peers: [1, "Nothing"], tables: [2, "Tables"], batchSize: [3, "uint32"] },
  Tables: { views: [1, "TableView[]"] },
  TableView: { kind: [1, "uint32"] },
  Event: { session: [2, "SessionEvent"], routes: [3, "RouteEvent"] },
  SessionEvent: { peer: [2, "Peer"] },
  RouteEvent: { paths: [2, "Path[]"] },
};

const METHODS = {
  StartBgp: { requestType: "Start", responseType: "Nothing" },
  AddPolicy: { requestType: "NewPolicy", responseType: "Nothing" },
  SetPolicyAssignment: { requestType: "NewFilter", responseType: "Nothing" },
  AddPeer: { requestType: "NewPeer", responseType: "Nothing" },
  DeletePeer: { requestType: "OldPeer", responseType: "Nothing" },
  AddPathStream: { requestType: "PathBatch", requestStream: true, responseType: "Nothing" },
  WatchEvent: { requestType: "Subscription", responseType: "Event", responseStream: true },
};

export type Method = keyof typeof METHODS;

/** Keeps a message of routes far below gRPC's 4 MiB, and short enough not to delay the link's probes. */
export const PATHS_PER_MESSAGE = 500;

export const DIRECTION = { import: 1, export: 2 } as const;
export const VERDICT = { accept: 1, reject: 2 } as const;
export const SESSION = { idle: 1, active: 3, established: 6 } as const;
export const AS_SEQUENCE = 2;
export const ORIGIN_LOCAL = 3;
export const TABLE_GLOBAL = 1;
export const VIEW_AS_RECEIVED = 2;

/** IANA's address family numbers, each with the unicast SAFI of RFC 4760 §6. */
export const UNICAST = { 4: { afi: 1, safi: 1 }, 6: { afi: 2, safi: 1 } } as const;

export interface LargeCommunity {
  readonly asn: number;
  readonly meaning: number;
  readonly value: number;
}

/** In what is received, a number that was not sent is 0 and a message that was not sent is null. */
export interface Path {
  readonly destination: {
    readonly prefix: { readonly address: string; readonly length: number } | null;
  } | null;
  readonly attributes: readonly {
    readonly origin?: object | null;
    readonly asPath?: { readonly segments: readonly { kind: number; numbers: readonly number[] }[] } | null;
    readonly nextHop?: { readonly address: string } | null;
    readonly large?: { readonly communities: readonly LargeCommunity[] } | null;
  }[];
  readonly withdrawn: boolean;
  readonly family: { readonly afi: number; readonly safi: number };
  readonly peerAsn?: number;
  readonly peerAddress?: string;
}

export interface PeerReport {
  readonly identity: { readonly address: string; readonly asn: number };
  readonly state: { readonly session: number };
}

export interface DaemonEvent {
  readonly session: { readonly peer: PeerReport } | null;
  readonly routes: { readonly paths: readonly Path[] } | null;
}

/** The settings that every kind of peer has. Any may be any number of hops away. */
export function peerSettings(families: readonly Family[], timerSeconds: object): object {
  return {
    multihop: { enabled: true, ttl: 255 },
    timers: { seconds: timerSeconds },
    families: families.map((family) => ({ use: { family: UNICAST[family], enabled: true } })),
  };
}

export function loadService(): Record<Method, ServiceDefinition[string]> {
  const types = Object.entries(MESSAGES).map(([message, fields]) => {
    const described = Object.entries(fields).map(([field, [id, type]]) => [
      field,
      type.endsWith("[]") ? { id, type: type.slice(0, -2), rule: "repeated" } : { id, type },
    ]);
    return [message, { fields: Object.fromEntries(described) }];
  });
  const api = { nested: { ...Object.fromEntries(types), GoBgpService: { methods: METHODS } } };
  const loaded = fromJSON({ nested: { api } }, { defaults: true });
  return loaded["api.GoBgpService"] as Record<Method, ServiceDefinition[string]>;
}
