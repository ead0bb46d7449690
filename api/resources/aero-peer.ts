/** An AeroPeer is another cluster, or a BGP router, with which a link's Relays exchange routes. */
import Type, { type Static } from "typebox";
import {
  bounded,
  CONDITION_FIELDS,
  conditions,
  immutable,
  MAX_CIDR_LENGTH,
  observedGeneration,
  ownLink,
  READY_COLUMNS,
  type Resource,
  relayReports,
  rules,
  type Shape,
} from "../fields/common.ts";
import { BASE64, clusters, PeerDescription, publicKeys, ranges } from "../fields/peer-description.ts";
import { ROUTER_RULES, Router } from "../fields/peer-router.ts";
import { publicKey } from "../fields/trust.ts";
import { MAX_PEER_KEYS, MAX_PEER_PREFIXES, MAX_PEERS_PER_LINK } from "../limits.ts";
import { RANGE_RULES } from "./aero-prefix.ts";

export const MAX_ENDPOINTS = 16;
const HOST = "[A-Za-z0-9]([-A-Za-z0-9.]*[A-Za-z0-9])?";
const PORT = "([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])";

export const PeerEndpoint = Type.String({
  maxLength: 260,
  ...rules({
    rule: `isIP(self) || self.matches('^(${HOST}|[[][0-9A-Fa-f:.]+[]])(:${PORT})?$')`,
    message:
      "must be an address or DNS name, with or without a port, such as 192.0.2.1 or [2001:db8::1]:8069",
  }),
});

const Invitation = Type.Object(
  {
    publicKey: publicKey("The public half of the token's key."),
    expires: Type.String({ description: "When the token stops working.", format: "date-time" }),
  },
  {
    description:
      "Admits the first cluster that shows a token, in place of publicKeys. `aeroctl peer invite` writes this. It holds no secret. Cannot be changed.",
    ...rules(immutable("invitation")),
  },
);

export const Ticket = Type.Object(
  {
    invitation: publicKey("The public half of the token's key."),
    nonce: Type.String({ description: "Tells one use of the token from another.", ...BASE64 }),
    publicKeys: publicKeys("This link's keys at the time."),
    signature: Type.String({
      description: "The signature by the token's key, over the nonce and those keys.",
      ...BASE64,
    }),
  },
  {
    description:
      "Shows the peer that this link was given its token. `aeroctl peer accept` writes this. It is of no use without the link's key.",
  },
);
export type Ticket = Static<typeof Ticket>;

const Spec = Type.Object(
  {
    link: ownLink("The AeroLink to join to the peer."),
    endpoints: Type.Optional(
      Type.Array(PeerEndpoint, {
        description:
          "Where to dial the peer's Relays; with no port, at 8069. Once they have connected, each side also dials the Relays that the other lists. Unset: wait to be dialled.",
        maxItems: MAX_ENDPOINTS,
      }),
    ),
    publicKeys: Type.Optional(
      publicKeys("The status.publicKeys of the peer's AeroLink. Later rotations are followed with no edit."),
    ),
    invitation: Type.Optional(Invitation),
    ticket: Type.Optional(Ticket),
    router: Type.Optional(Router),
    acceptPrefixes: Type.Optional(
      ranges(
        "The ranges that the peer may announce and send from. One that overlaps this cluster's own addresses is refused. Unset, with an invitation: filled in once, with the invited cluster's own ranges.",
        rules(...RANGE_RULES),
      ),
    ),
    routeLimit: Type.Integer({
      description: "The most routes that the peer may announce. A session that goes over it is ended.",
      default: 1000,
      minimum: 1,
      maximum: 100_000,
    }),
    transit: Type.Boolean({
      description:
        "Whether this cluster is a hub for the peer. Routes, traffic and documents pass between any two peers for which this is true.",
      default: false,
    }),
    multicast: Type.Boolean({
      description:
        "Whether pods' multicast crosses to and from the peer. It does only if the peer sets this too.",
      default: false,
    }),
    allowUnencrypted: Type.Boolean({
      description:
        "Whether to peer though the link's encryption is none, so that pods' traffic crosses between the clusters in the clear.",
      default: false,
    }),
  },
  {
    description: "Who the peer is, and what it may do.",
    ...rules(
      {
        rule: "has(self.publicKeys) || has(self.invitation) || has(self.router)",
        message: "needs publicKeys or an invitation, to know the peer by; see `aeroctl peer --help`",
      },
      {
        rule: "has(self.acceptPrefixes) || has(self.invitation)",
        message: "needs acceptPrefixes: the ranges to accept from the peer",
      },
      ...ROUTER_RULES,
    ),
  },
);

const Refusal = Type.Object({
  prefix: Type.String({ description: "The range.", maxLength: MAX_CIDR_LENGTH }),
  reason: CONDITION_FIELDS.reason,
  message: CONDITION_FIELDS.message,
});
export type RangeRefusal = Static<typeof Refusal>;

const RelayReport = Type.Object({
  renewTime: Type.String({ description: "When it last wrote this.", format: "date-time" }),
  sessions: Type.Integer({ description: "How many working sessions it has with the peer." }),
  routes: Type.Integer({ description: "How many routes it has accepted." }),
  refusedRoutes: Type.Integer({ description: "How many routes the peer announces that it may not." }),
  reason: CONDITION_FIELDS.reason,
  message: CONDITION_FIELDS.message,
});
export type RelayReport = Static<typeof RelayReport>;

const Admission = Type.Object(
  {
    pinnedKeys: Type.Array(publicKey("An Ed25519 public key."), {
      description: "What spec.publicKeys was. If that changes, the peer must prove itself anew.",
      maxItems: MAX_PEER_KEYS,
    }),
    nonce: Type.Optional(
      Type.String({ description: "The nonce of the ticket that used the invitation up.", ...BASE64 }),
    ),
  },
  { description: "On what grounds the peer was first admitted. The Relays write this." },
);

const Status = Type.Object(
  {
    observedGeneration,
    realm: bounded(
      "The peer's cluster ID on the link. It has one only while the Relays may talk to it.",
      1,
      MAX_PEERS_PER_LINK,
    ),
    acceptedPrefixes: Type.Optional(ranges("Those of spec.acceptPrefixes that are in force.")),
    refusedPrefixes: Type.Optional(
      Type.Array(Refusal, { description: "The ranges that are refused.", maxItems: MAX_PEER_PREFIXES }),
    ),
    clusters: Type.Optional(
      clusters("The clusters for which this peer is the best path now, each with its accepted ranges."),
    ),
    routes: Type.Optional(Type.Integer({ description: "How many routes the peer announces and may." })),
    recorder: Type.Optional(
      Type.String({
        description: "The node whose Relay records what the peer says in this status.",
        maxLength: 253,
      }),
    ),
    admission: Type.Optional(Admission),
    remote: Type.Optional(PeerDescription),
    relays: relayReports(RelayReport, "What each of our Relays reports, every few seconds, by its node."),
    conditions: conditions(
      "Ready is true while a Relay has a session with the peer and some range is joined. PrefixesAccepted is false if either side refuses a range, or the peer announces what it may not.",
    ),
  },
  { description: "The observed state of the peering." },
);

export type AeroPeer = Resource<typeof Spec, typeof Status>;

export const aeroPeer: Shape = {
  description: "Another cluster's Relays, or a BGP router, with which a link's Relays exchange routes.",
  spec: Spec,
  status: Status,
  columns: [
    { name: "Link", type: "string", jsonPath: ".spec.link" },
    { name: "Cluster", type: "string", jsonPath: ".status.remote.name" },
    { name: "Routes", type: "integer", jsonPath: ".status.routes" },
    ...READY_COLUMNS,
  ],
  selectable: [".spec.link"],
};
