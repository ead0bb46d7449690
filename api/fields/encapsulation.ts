/** This is the schema of `spec.encapsulation`, in an AeroLink and in an AeroTunnel. */
import Type, { type Static } from "typebox";
import { FORMAT_NAMES, type FormatName } from "../../link/wire/encap/config.ts";
import { MAX_LABELS } from "../../link/wire/encap/formats/mpls.ts";
import { MAX_PORT } from "../names.ts";
import { bounded, cidr, flag } from "./common.ts";

export const FORMATS: FormatName[] = [...FORMAT_NAMES];
const MAX_LABELLED_ROUTES = 64;

const word = (description: string): Type.TOptional<Type.TInteger> =>
  Type.Optional(Type.Integer({ description, minimum: 0, maximum: 2 ** 32 - 1, format: "int64" }));
const labels = (description: string, maxItems: number = MAX_LABELS): Type.TArray<Type.TInteger> =>
  Type.Array(Type.Integer({ minimum: 16, maximum: 2 ** 20 - 1 }), { description, minItems: 1, maxItems });

const Gre = Type.Object(
  {
    key: word("Sent in each packet, and required of each. Unset: none."),
    sequence: flag("Numbers the packets, and drops one that comes twice."),
    checksum: flag("Sends GRE's own checksum, and requires it."),
  },
  { description: "For gre-in-udp." },
);

const Mpls = Type.Object(
  {
    labels: Type.Optional(
      labels("The stack that is sent, outermost first. Unset: the explicit null of the packet's family."),
    ),
    inboundLabels: Type.Optional(
      labels(
        "The labels that are taken, beside the explicit nulls. Unset: those of labels.",
        MAX_LABELLED_ROUTES,
      ),
    ),
    routes: Type.Optional(
      Type.Array(
        Type.Object({
          prefix: cidr("The destinations."),
          labels: labels("Their stack."),
        }),
        {
          description:
            "Other stacks for some destinations. The longest prefix counts. Only for an AeroTunnel.",
          maxItems: MAX_LABELLED_ROUTES,
        },
      ),
    ),
  },
  { description: "For mpls-in-udp." },
);

const Gue = Type.Object(
  {
    group: word("The group identifier. Unset: none."),
    security: Type.Optional(
      Type.Enum(["cookie", "hmac"], {
        description:
          "cookie: the secret itself, of 8, 16 or 32 bytes, is in each packet. hmac: HMAC-SHA-256 of each packet and its addresses.",
      }),
    ),
    keyId: word("Names the HMAC's key. Unset: 1."),
    remoteChecksum: flag("Leaves inner TCP and UDP checksums for the receiver to finish."),
    checksum: flag("GUE's own checksum, of the header, the outer addresses and ports, and the payload."),
    natChecksum: flag(
      "A checksum of the outer addresses. A packet whose addresses were translated is dropped.",
    ),
    crc: Type.Optional(
      Type.Enum(["crc16", "crc32"], { description: "A CRC of the header and the payload." }),
    ),
  },
  {
    description:
      "For gue. What is set here is sent in each packet, and but for remoteChecksum, required of each.",
  },
);

const Seal = Type.Object(
  {
    integrity: flag("Signs the first 128 bytes of each packet, with the secret."),
    protocolNumber: bounded(
      "Sends it straight over IP with this protocol, such as the experimental 254. Unset: in UDP.",
      146,
      254,
    ),
  },
  { description: "For seal." },
);

/** Returns every field but `type`. `secret` names the Secret that `secretKey` is in. */
export function encapsulationFields(secret: string) {
  return {
    port: bounded("The UDP port, at both ends. Unset: the format's own.", 1, MAX_PORT),
    entropy: flag(
      "Gives each flow a source port of its own, so that the underlay can spread them. Unset: true, but with dtls or gre.sequence.",
    ),
    udpChecksum: flag(
      "Sends a UDP checksum, which only user space can. Unset: only an AeroTunnel over IPv6 does.",
    ),
    dtls: flag("DTLS 1.2, with the secret as a pre-shared key of 16 to 64 bytes."),
    fragmentation: Type.Optional(
      Type.Enum(["header", "inner"], {
        description:
          "For a packet that does not fit the path. header: the format's own fragments. inner: the packet itself is fragmented, by draft-generic-v6ops-tunmtu-02. Unset: a link sends it in AERO's format, and a tunnel tells its sender.",
      }),
    ),
    secretKey: Type.Optional(
      Type.String({
        description: `The key, in the Secret ${secret} of Aerolink's namespace, whose value is the secret.`,
        maxLength: 253,
        pattern: "^[-._a-zA-Z0-9]+$",
      }),
    ),
    gre: Type.Optional(Gre),
    mpls: Type.Optional(Mpls),
    gue: Type.Optional(Gue),
    seal: Type.Optional(Seal),
  };
}

export type EncapsulationSpec = Static<Type.TObject<ReturnType<typeof encapsulationFields>>> & {
  type?: FormatName | "auto" | "aero";
};
