/**
 * A peer description is what a cluster tells a peer about itself. One schema checks it on the wire and in an
 * AeroPeer's status.
 */
import Type, { type Static } from "typebox";
import { MAX_CLUSTERS, MAX_HUBS, MAX_PEER_KEYS, MAX_PEER_PREFIXES, MAX_REVOKED } from "../limits.ts";
import { MAX_INFRA_NODES, MAX_PORT, PORTS_PER_LINK } from "../names.ts";
import { InfraStatus } from "../resources/aero-link.ts";
import { DNS_LABEL, MAX_CIDR_LENGTH } from "./common.ts";
import { enrolments, publicKey } from "./trust.ts";

export function identity(description: string): Type.TString {
  return Type.String({ description, maxLength: 32, pattern: "^[0-9a-f]{32}$" });
}

export function clusterName(description: string): Type.TString {
  return Type.String({ description, maxLength: 63, pattern: DNS_LABEL });
}

export function ranges(description: string, item: object = {}): Type.TArray<Type.TString> {
  return Type.Array(Type.String({ maxLength: MAX_CIDR_LENGTH, ...item }), {
    description,
    maxItems: MAX_PEER_PREFIXES,
  });
}

/** The format of nonces and signatures. */
export const BASE64 = { maxLength: 128, pattern: "^[A-Za-z0-9+/_-]+=*$" };

export function publicKeys(description: string): Type.TArray<Type.TString> {
  return Type.Array(publicKey("An Ed25519 public key."), {
    description,
    minItems: 1,
    maxItems: MAX_PEER_KEYS,
  });
}

const Cluster = Type.Object({
  identity: identity("The identity of its link."),
  name: clusterName("Its name."),
  prefixes: ranges("Its ranges."),
  hubs: Type.Array(identity("A hub's identity."), {
    description: "The identities of the clusters on the path to it, the nearest first.",
    maxItems: MAX_HUBS,
  }),
});
export type PeerCluster = Static<typeof Cluster>;

export function clusters(description: string): Type.TArray<typeof Cluster> {
  return Type.Array(Cluster, { description, maxItems: MAX_CLUSTERS });
}

export const PeerDescription = Type.Object(
  {
    identity: identity("The identity of its link."),
    name: clusterName("Its name."),
    publicKeys: publicKeys("Its link's keys, which take the place of those in the spec."),
    port: Type.Integer({
      description: "The first port of its link's block.",
      minimum: 1,
      maximum: MAX_PORT - PORTS_PER_LINK + 1,
    }),
    encryption: Type.String({ description: "Its link's encryption.", maxLength: 32 }),
    protocol: Type.Optional(Type.String({ description: "Its link's protocol. Unset: aero.", maxLength: 32 })),
    relays: Type.Array(InfraStatus, { description: "Its Relays.", maxItems: 2 * MAX_INFRA_NODES }),
    prefixes: ranges("Its own ranges."),
    beyond: clusters("The clusters to which it offers to carry our traffic."),
    acceptedPrefixes: ranges("The ranges that it accepts from us."),
    revoked: enrolments("The enrolments that it, or a cluster beyond it, has revoked.", MAX_REVOKED),
  },
  { description: "What the peer last said of itself. The Relays write this." },
);
export type PeerDescription = Static<typeof PeerDescription>;
