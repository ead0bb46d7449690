import type { Send, Via } from "../core/datagram.ts";
import type { NodeId } from "../wire/aero/identity.ts";
import type { Drop } from "../wire/drop.ts";
import type { Form } from "../wire/encap/config.ts";
import type { Address, Prefix } from "../wire/ip/address.ts";
import type { IpPacket } from "../wire/ip/ip.ts";
import type { Delegation, LeaseAnswer, Requester, Want } from "./model.ts";

/** A Client sends data `direct` or `relayed`; Servers and Relays forward it; a Client delivers it. */
export type Action = "direct" | "relayed" | "forwarded" | "delivered";

export type PathState = "probing" | "up" | "down";

/** A neighbor is `up` while any of its paths is. */
export type NeighborState = "added" | "up" | "down" | "deleted";

/** A group of the underlay, and the address of the interface on which to hear it. */
export interface Subscription {
  readonly underlay: number;
  readonly local: Address;
  readonly group: Address;
  readonly port: number;
}

/** What a Server asks of the lease database. */
export type LeaseQuestion = { readonly requester: Requester } & (
  | { readonly operation: "allocate"; readonly wants: readonly Want[] }
  | { readonly operation: "confirm"; readonly prefixes: readonly Prefix[] }
  | { readonly operation: "release" }
);

/** What becomes of a packet. A role and a configured tunnel both have these effects. */
export type PacketEffect =
  | Send
  | { readonly kind: "deliver"; readonly packet: Buffer }
  | (Drop & { readonly packet?: IpPacket })
  | { readonly kind: "carried"; readonly action: Action; readonly bytes: number };

/** An effect is something that a role wants its runtime to do. Changes to forwarding go through the table's mirror instead. */
export type Effect =
  | PacketEffect
  | ({ readonly kind: "path"; readonly id: NodeId; readonly state: PathState; readonly mtu: number } & Via)
  | { readonly kind: "neighbor"; readonly id: NodeId; readonly state: NeighborState }
  /** What the neighbor's Server says of it. It comes before anything is sent to that neighbor. */
  | { readonly kind: "introduced"; readonly id: NodeId; readonly introduction: Buffer }
  // Only a Client has these.
  | { readonly kind: "form-probe"; readonly form: Form; readonly via: Via; readonly packet: Buffer }
  | { readonly kind: "to-pod"; readonly ifindex: number; readonly group: Address; readonly packet: Buffer }
  | { readonly kind: "subscribe"; readonly subscription: Subscription; readonly on: boolean }
  | { readonly kind: "answer"; readonly holderId: string; readonly answer: LeaseAnswer }
  | { readonly kind: "lost"; readonly holderId: string; readonly message: string }
  // Only a Server has these. Each question must get one call of `Server.answer`.
  | { readonly kind: "ask"; readonly question: LeaseQuestion }
  | { readonly kind: "announce"; readonly delegation: Delegation }
  | { readonly kind: "withdraw"; readonly prefix: Prefix };
