/**
 * A profile is what a Server tells a host about the link and about the host's own enrolment. It has all that a
 * node's agent would read from the Kubernetes API, which a host cannot reach.
 */
import Type, { type Static } from "typebox";
import { PublicKey } from "../trust/keys.ts";
import { parseAddress, parsePrefix } from "../wire/ip/address.ts";
import { inField, parserOf, port } from "../wire/schema.ts";

/** A link has at most 64 Servers, and during a rollout each is listed beside its replacement. */
const MAX_SERVERS = 128;
const MAX_PREFIXES = 4_096;
const MAX_REVOKED = 16_384;

const Text = Type.String({ minLength: 1, maxLength: 300 });
const texts = (maxItems: number) => Type.Array(Text, { maxItems, default: [] });
const InfraId = Type.Integer({ minimum: 0, maximum: 2 ** 32 - 1 });

/** A newer Server may send more fields than these. */
const Profile = Type.Object({
  link: Type.String({ pattern: "^[a-z0-9][a-z0-9.-]{0,252}$" }),
  identity: Text,
  /** The host's enrolled name. */
  name: Text,
  /** Each is asked for by DHCPv6. With no length, it has its range's usual one. */
  wants: Type.Array(
    Type.Object({
      family: Type.Enum([4, 6]),
      length: Type.Optional(Type.Integer({ minimum: 1, maximum: 64 })),
    }),
    { maxItems: 2 },
  ),
  /** The host has these with no DHCPv6. */
  staticPrefixes: texts(2),
  /** The ID of the Server that sent this profile. */
  server: InfraId,
  /** A host behind a security gateway is told no address. */
  servers: Type.Array(Type.Object({ id: InfraId, addresses: texts(32) }), { maxItems: MAX_SERVERS }),
  serverPort: port(),
  clientPort: port(),
  mtu: Type.Integer({ minimum: 1280, maximum: 9180 }),
  routeOptimization: Type.Enum(["direct", "server", "none"]),
  probeIntervalMs: Type.Integer({ minimum: 1, maximum: 3_600_000 }),
  serversPerClient: Type.Integer({ minimum: 1, maximum: MAX_SERVERS }),
  fastPath: Type.Boolean(),
  /** Set on an OMNI link. */
  omni: Type.Optional(
    Type.Object({
      ulaPrefix: Text,
      optionType: Type.Integer({ minimum: 1, maximum: 255 }),
      protocolNumber: Type.Integer({ minimum: 1, maximum: 255 }),
      bulk: Type.Boolean(),
      packingDelayMs: Type.Integer({ minimum: 0, maximum: 1000 }),
    }),
  ),
  encryption: Type.Enum(["none", "wireguard"]),
  authentication: Type.Enum(["required", "optional", "none"]),
  publicKeys: Type.Array(Text, { minItems: 1, maxItems: 2 }),
  revoked: texts(MAX_REVOKED),
  servicePrefixes: texts(MAX_PREFIXES),
  peerPrefixes: texts(MAX_PREFIXES),
});

export type Profile = Static<typeof Profile>;
export type ProfileAnswer = { readonly profile: Profile } | { readonly refused: string };

const checkProfile = parserOf(Profile);
const checkAnswer = parserOf(
  Type.Object({
    profile: Type.Optional(Type.Unknown()),
    refused: Type.Optional(Type.String({ maxLength: 1024 })),
  }),
);

/** Throws an error that names what is wrong. All the text in the result parses. */
export function parseProfileAnswer(json: string): ProfileAnswer {
  const answer = checkAnswer(JSON.parse(json));
  if (answer.refused !== undefined) return { refused: answer.refused };
  const profile = checkProfile(answer.profile);
  inField("omni", () => profile.omni && parseAddress(profile.omni.ulaPrefix));
  for (const field of ["staticPrefixes", "servicePrefixes", "peerPrefixes"] as const)
    inField(field, () => profile[field].map(parsePrefix));
  inField("servers", () => profile.servers.flatMap(({ addresses }) => addresses).map(parseAddress));
  inField("publicKeys", () => profile.publicKeys.map((text) => PublicKey.parse(text)));
  return { profile };
}
