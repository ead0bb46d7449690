import type { Endpoint, Prefix } from "../wire/address.ts";
import type { Drop } from "../wire/drop.ts";
import type { Delegation, LeaseAnswer, Requester, Want } from "./model.ts";

/** A UDP payload, and the outer header fields that travel with it. */
export interface Datagram {
  readonly peer: Endpoint;
  readonly payload: Buffer;
  readonly hopLimit: number;
  readonly trafficClass: number;
}

/** A Client sends data `direct` or `relayed`; Servers and Relays forward it; a Client delivers it. */
export type Action = "direct" | "relayed" | "forwarded" | "delivered";

export type PathState = "probing" | "up" | "down";

export type LeaseQuestion = { readonly requester: Requester } & (
  | { readonly operation: "allocate"; readonly wants: readonly Want[] }
  | { readonly operation: "confirm"; readonly prefixes: readonly Prefix[] }
  | { readonly operation: "release" }
);

/** What a role wants done. Changes to forwarding go through the table's mirror instead. */
export type Effect =
  | Drop
  | ({ readonly kind: "send"; readonly dontFragment: boolean } & Datagram)
  | { readonly kind: "carried"; readonly action: Action; readonly bytes: number }
  | { readonly kind: "path"; readonly peer: Endpoint; readonly state: PathState; readonly mtu: number }
  // A Client's.
  | { readonly kind: "deliver"; readonly packet: Buffer }
  | { readonly kind: "answer"; readonly holderId: string; readonly answer: LeaseAnswer }
  | { readonly kind: "lost"; readonly holderId: string; readonly message: string }
  // A Server's. Each question must get one call of `Server.answer`.
  | { readonly kind: "ask"; readonly question: LeaseQuestion }
  | { readonly kind: "announce"; readonly delegation: Delegation }
  | { readonly kind: "withdraw"; readonly prefix: Prefix };
