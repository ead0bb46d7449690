/**
 * These are an AeroLink's fields for the keys by which its Clients, Servers and Relays authenticate each other.
 */
import Type from "typebox";
import { PUBLIC_KEY_PATTERN } from "../../link/wire/aero/key-text.ts";
import { MAX_PEER_REVOKED, MAX_REVOKED } from "../limits.ts";

const MODES = ["required", "optional", "none"] as const;

export function publicKey(description: string): Type.TString {
  return Type.String({ description, maxLength: 64, pattern: PUBLIC_KEY_PATTERN });
}

export function enrolments(description: string, maxItems: number): Type.TOptional<Type.TArray<Type.TString>> {
  return Type.Optional(Type.Array(Type.String({ maxLength: 16 }), { description, maxItems }));
}

function counter(description: string): Type.TInteger {
  return Type.Integer({ description, default: 0, minimum: 0, format: "int32" });
}

export const TRUST_SPEC = {
  authentication: Type.Enum(MODES, {
    description:
      "required: only signed control messages are taken. optional: they are signed, but unsigned ones are taken too. none: they are not signed.",
    default: "required",
  }),
  keys: Type.Object(
    {
      link: counter("Raise it to replace the key of the link's Servers and Relays."),
      nodes: counter("Raise it to make every node replace its key."),
      overlapSeconds: Type.Integer({
        description:
          "How long a new key is announced before it signs, and how long the link's old key is accepted after that.",
        default: 60,
        minimum: 2,
        maximum: 604_800,
      }),
    },
    { description: "Rotation of keys.", default: {} },
  ),
};

export const TRUST_STATUS = {
  authentication: Type.Optional(
    Type.Enum(MODES, {
      description: "The mode in force. It is optional for some seconds after spec.authentication changes.",
    }),
  ),
  publicKeys: Type.Optional(
    Type.Array(publicKey("An Ed25519 public key."), {
      description: "The key that the Servers and Relays sign with. During a rotation, a second follows it.",
      maxItems: 2,
    }),
  ),
  keyGeneration: Type.Optional(
    Type.Integer({ description: "The spec.keys.link for which the newest key was made." }),
  ),
  keyRotation: Type.Optional(
    Type.Enum(["announcing", "retiring"], {
      description: "Whether the second of publicKeys is the next key or the last.",
    }),
  ),
  revoked: enrolments(
    "The enrolments of deleted AeroClients, the latest last. Their neighbors drop them.",
    MAX_REVOKED,
  ),
  peerRevoked: enrolments("The latest that the link's peers have revoked.", MAX_PEER_REVOKED),
};
