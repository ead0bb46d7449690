/** These are the status fields by which a link's encryption is switched on and off in stages. */
import Type, { type Static } from "typebox";

const STAGES = ["Off", "Preparing", "Accepting", "Preferring", "Enforcing", "On"] as const;
export type EncryptionStage = (typeof STAGES)[number];

export const LinkEncryption = Type.Object(
  {
    stage: Type.Enum(STAGES, {
      description:
        "Preparing: the Servers and Relays get their capabilities. Accepting: all roles take WireGuard beside plain packets. Preferring: they send by it where it works. Enforcing: they send and take nothing else. On: every node has confirmed that.",
    }),
    since: Type.Optional(
      Type.String({ description: "When the stage began, unless it is Off or On.", format: "date-time" }),
    ),
  },
  { description: "How far spec.encryption has been carried out. The link's roles follow this." },
);
export type LinkEncryption = Static<typeof LinkEncryption>;

export const ClientEncryption = Type.Object(
  {
    stage: Type.Enum(STAGES, { description: "The link's stage that the node has taken up." }),
    pending: Type.Optional(
      Type.String({
        description: "What the node, or its Server or Relay, has yet to do in that stage.",
        maxLength: 256,
      }),
    ),
    wireGuard: Type.Optional(
      Type.Enum(["kernel", "pod", "child"], {
        description:
          "What runs the node's WireGuard: its kernel, wireguard-go in the link's WireGuard pod, or wireguard-go as the agent's child, which ends with the agent.",
      }),
    ),
  },
  { description: "Where the node stands with the link's encryption." },
);
export type ClientEncryption = Static<typeof ClientEncryption>;
