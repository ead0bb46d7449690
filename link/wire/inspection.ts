/**
 * These are the questions that a process answers about its roles on the inspection socket, and the answers. All
 * of it is JSON. `aeroctl` may be of another release than the process, so fields are only ever added, never renamed.
 */
import type { NodeId, RoleName } from "./aero/identity.ts";
import type { DropReason } from "./drop.ts";
import type { Form } from "./encap/config.ts";

export interface RoleQuestions {
  /** One answer for each role. With `recheck`, the paths to Servers and Relays are first tried at every size. */
  stations: { question: { recheck?: boolean }; answer: RoleView };
  /** With an address, only the route that matches it. */
  routes: { question: { link?: string; address?: string; limit: number }; answer: RoutesView };
  /** A Client looks for a direct path first, as it would for a packet. */
  trace: { question: TracedPacket & { link: string }; answer: Hop };
  /** Answers until the asker leaves. */
  drops: { question: object; answer: DropEvent };
  metrics: { question: object; answer: string };
}

/** The packet that a trace asks about. */
export interface TracedPacket {
  readonly source: string;
  readonly destination: string;
  readonly dscp?: number;
  /** For a Server or Relay: who hands it the packet. */
  readonly from?: NodeId;
}

export interface RoleView {
  readonly link: string;
  readonly role: RoleName;
  readonly port: number;
  readonly notReady?: string;
  readonly neighbors: readonly NeighborView[];
  readonly routeCount: number;
  /** Since the counters were made, for the reasons that have any. */
  readonly drops: Partial<Record<DropReason, number>>;
  /** A Relay's: the ids of the Servers that have a BGP session with it. */
  readonly sessions?: readonly number[];
}

export interface NeighborView {
  readonly id: NodeId;
  /** The cluster ID of the peer cluster that it is in. */
  readonly realm?: number;
  /** "idle": it is not being probed, since nothing is sent to it. */
  readonly state: "probing" | "up" | "down" | "idle";
  /** Packets that match no route go to it. */
  readonly isDefault: boolean;
  /** Whether data to it takes the link's `encapsulation`, and where that is written. */
  readonly format?: "kernel" | "userspace";
  /** How far its clock is ahead. */
  readonly clockOffsetMs?: number;
  readonly paths: readonly PathView[];
}

export interface PathView {
  /** The link's name for it, or else the interface's. */
  readonly underlay: string;
  readonly endpoint: string;
  readonly state: NeighborView["state"];
  /** Whether traffic would take it. */
  readonly chosen: boolean;
  /** The largest outer packet that has crossed it, and the largest that we would send if it could. */
  readonly mtu: number;
  readonly ceiling: number;
  /** What an ICMP error last said. */
  readonly reportedMtu?: number;
  /** The least of the last few probes', with the time that both ends took to sign and check it. */
  readonly roundTripMs?: number;
  /** Under `auto`, the forms that it sends in, the fastest first. */
  readonly forms?: readonly Form[];
}

/** What `auto` does with one packet on a direct path. */
export interface FormView {
  /** Unset: the link's own encapsulation. */
  readonly form?: Form;
  /** Each faster form, and why the packet does not take it. */
  readonly obstacles: readonly { readonly form: Form; readonly why: string }[];
}

export interface RoutesView {
  readonly link: string;
  readonly role: RoleName;
  readonly routes: readonly RouteView[];
  /** How many more there are than the limit. */
  readonly omitted: number;
}

export interface RouteView {
  readonly prefix: string;
  readonly kind: "local" | "neighbor" | "outside" | "service";
  readonly neighbor?: NodeId;
  readonly generation?: number;
  readonly forward?: boolean;
  readonly accept?: boolean;
  readonly viaStack?: readonly string[];
}

/** What one role does with a packet. "host": the destination is off the link, so the node's own routes decide. */
export type Hop =
  | { readonly kind: "deliver" | "host" }
  | { readonly kind: "drop"; readonly reason: DropReason }
  | {
      readonly kind: "send";
      readonly to: NeighborView;
      readonly detour?: Detour;
      readonly auto?: FormView;
      /** Set on a direct path inside WireGuard. If it is false, the packet is wrapped. */
      readonly isBare?: boolean;
    };

/** Why a Client sends by its Server. */
export type Detour =
  | { readonly cause: "disabled" | "outside" | "unresolved" }
  | { readonly cause: "silent"; readonly neighbor: NeighborView };

/** Packets that were alike, in one second. */
export interface DropEvent {
  readonly reason: DropReason | "policy";
  readonly where: "kernel" | "userspace" | "firewall";
  readonly packets: number;
  /** The UDP port of the role that dropped them. */
  readonly port?: number;
  /** The outer source, if it came in a datagram that user space read. */
  readonly sender?: string;
  /** Of the packet inside, if it could be read. */
  readonly source?: string;
  readonly destination?: string;
  readonly protocol?: number;
  readonly destinationPort?: number;
}
