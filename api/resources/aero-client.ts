/** An AeroClient enrols one node, or one host outside the cluster, on one link. */
import Type from "typebox";
import {
  addresses,
  bounded,
  Cidr,
  conditions,
  flag,
  immutable,
  observedGeneration,
  ownLink,
  READY_COLUMNS,
  type Resource,
  rules,
  type Shape,
} from "../fields/common.ts";
import { ClientEncryption } from "../fields/encryption.ts";
import { publicKey } from "../fields/trust.ts";
import { ClientUnderlays, Uplinks } from "../fields/underlay.ts";
import { LINK_SECRETS, MAX_INFRA_NODES } from "../names.ts";

/** An X25519 public key in base64url, as a JWK has it. */
const RECIPIENT_PATTERN = "^[-_A-Za-z0-9]{43}$";

function recipient(description: string): Type.TString {
  return Type.String({ description, maxLength: 43, pattern: RECIPIENT_PATTERN });
}

const EncryptedSecret = Type.Object(
  {
    secretKey: Type.String({ description: `Its key in the Secret ${LINK_SECRETS}.`, maxLength: 253 }),
    resourceVersion: Type.String({ description: "The version of that Secret.", maxLength: 64 }),
    recipient: recipient("The status.secretRecipient that it is encrypted for."),
    jwe: Type.String({ description: "The value, as a compact JWE.", maxLength: 1024 }),
  },
  {
    description:
      "The secret of the link's encapsulation, which only this node can decrypt. The operator writes this.",
  },
);

const Spec = Type.Object(
  {
    link: ownLink("The AeroLink that it may join."),
    node: Type.Optional(
      Type.String({
        description:
          "The node whose agent is this Client. Unset for a host outside the cluster. Cannot be changed.",
        minLength: 1,
        maxLength: 253,
        ...rules(immutable("node")),
      }),
    ),
    addresses: Type.Optional(addresses("The node's addresses on the underlay, the preferred first.")),
    publicAddresses: Type.Optional(
      addresses("Where the Client is reached from beyond a 1:1 NAT. For a node, the operator writes this."),
    ),
    prefixLength: bounded("The length of a host's IPv6 prefix. Unset: the range's usual one.", 1, 64),
    ipv4PrefixLength: bounded("The length of a host's IPv4 prefix. Unset: the range's usual one.", 1, 32),
    prefixes: Type.Optional(
      Type.Array(Cidr, {
        description:
          "A host's fixed prefixes, from the link's ranges: at most one of each family. It then uses no DHCPv6.",
        minItems: 1,
        maxItems: 2,
        ...rules({
          rule: "size(self) < 2 || self[0].contains(':') != self[1].contains(':')",
          message: "can have only one prefix of each family",
        }),
      }),
    ),
    viaGateway: flag(
      "Whether a host talks to the Servers alone, as its security gateways, and learns no node's address.",
    ),
    allowUnencrypted: flag(
      "Whether a host may join though the link's encryption is none, so that its traffic crosses the network in the clear. Unset: false.",
    ),
    publicKey: Type.Optional(
      publicKey(
        "The key that signs the Client's control messages: ed25519: and 32 bytes in base64. A node's agent writes its own.",
      ),
    ),
    nextPublicKey: Type.Optional(publicKey("A second key that is accepted, while the Client changes keys.")),
    keyGeneration: Type.Optional(
      Type.Integer({
        description: "The link's spec.keys.nodes when the node's agent took its key into use.",
      }),
    ),
    encryptedSecret: Type.Optional(EncryptedSecret),
  },
  {
    description: "Who the Client is.",
    ...rules(
      { rule: "has(self.node) == has(oldSelf.node)", message: "node cannot be added or removed" },
      {
        rule: "has(self.node) ? has(self.addresses) : has(self.publicKey)",
        message: "needs a node and its addresses, or a publicKey",
      },
      {
        rule: "!has(self.node) || !(has(self.prefixes) || has(self.prefixLength) || has(self.ipv4PrefixLength) || has(self.viaGateway))",
        message: "prefixes, their lengths and viaGateway are for hosts, not nodes",
      },
      {
        rule: "!has(self.prefixes) || !(has(self.prefixLength) || has(self.ipv4PrefixLength))",
        message: "takes fixed prefixes or their lengths, not both",
      },
    ),
  },
);

const ServerStatus = Type.Object({
  id: Type.Integer({ description: "The Server's ID, as in the link's status." }),
  address: Type.String({ description: "Where the Client reaches it.", maxLength: 64 }),
  state: Type.Enum(["up", "down", "probing"], { description: "Whether it answers." }),
});

const Status = Type.Object(
  {
    observedGeneration,
    servers: Type.Optional(
      Type.Array(ServerStatus, {
        description: "The Servers that the Client uses.",
        maxItems: 2 * MAX_INFRA_NODES,
      }),
    ),
    underlays: Type.Optional(ClientUnderlays),
    encryption: Type.Optional(ClientEncryption),
    uplinks: Type.Optional(Uplinks),
    secretRecipient: Type.Optional(
      recipient("The node's X25519 public key, in base64url, while the link's encapsulation has a secret."),
    ),
    dataPath: Type.Optional(
      Type.Object(
        {
          mode: Type.Enum(["kernel", "partial", "userspace"], {
            description:
              "partial: some packets go through user space, or the link's encapsulation cannot be used here.",
          }),
          detail: Type.Optional(Type.String({ description: "Why the kernel does not carry everything." })),
        },
        { description: "Where the node's packets are forwarded." },
      ),
    ),
    conditions: conditions(
      "Ready is true when the node can attach pods to the link, or the host has its prefixes. ClockInSync is false if the node's clock is far from a Server's. IPv6Available is false if the node has IPv6 off, and so gives its pods IPv4 only. KernelForwarding is false if the node, or its Server or Relay, forwards packets in user space. ConntrackAvailable is false if the node's conntrack table is nearly full, or a pod has used up its share of it. KubeProxyCompatible is false if kube-proxy has masqueradeAll on, or a masqueradeBit that Aerolink uses.",
    ),
  },
  { description: "How the Client is doing. A node's agent writes this, and for a host the operator." },
);

export type AeroClient = Resource<typeof Spec, typeof Status>;

export const aeroClient: Shape = {
  description:
    "A node's or a host's membership of a link. The operator makes one, named NODE.LINK, for each node that the link selects.",
  spec: Spec,
  status: Status,
  columns: [
    { name: "Link", type: "string", jsonPath: ".spec.link" },
    { name: "Node", type: "string", jsonPath: ".spec.node" },
    { name: "Address", type: "string", jsonPath: ".spec.addresses[0]" },
    { name: "Datapath", type: "string", jsonPath: ".status.dataPath.mode" },
    ...READY_COLUMNS,
  ],
  selectable: [".spec.link", ".spec.node"],
};
