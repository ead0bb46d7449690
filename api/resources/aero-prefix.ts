/** An AeroPrefix is a pool of addresses, from which a link's Servers delegate a prefix to each pod. */
import Type from "typebox";
import {
  CIDR_RULES,
  cidr,
  conditions,
  immutable,
  MAX_CIDR_LENGTH,
  observedGeneration,
  ownLink,
  READY_COLUMNS,
  type Resource,
  type Rule,
  rules,
  SELECTOR_FIELDS,
  type Shape,
} from "../fields/common.ts";
import { MAX_PORT } from "../names.ts";

const UNUSABLE_RANGES: readonly (readonly [range: string, use: string])[] = [
  ["0.0.0.0/8", "reserved"],
  ["127.0.0.0/8", "loopback"],
  ["169.254.0.0/16", "link-local"],
  ["224.0.0.0/4", "multicast"],
  ["255.255.255.255/32", "broadcast"],
  ["::/8", "loopback and reserved"],
  ["fe80::/10", "link-local"],
  ["ff00::/8", "multicast"],
];

function avoids([range, use]: readonly [string, string]): Rule {
  return {
    rule: `!isCIDR(self) || !(cidr(self).containsCIDR('${range}') || cidr('${range}').containsCIDR(self))`,
    message: `overlaps the ${use} range ${range}, which pods cannot use`,
  };
}

/** For a range that pods have addresses in. */
export const RANGE_RULES: readonly Rule[] = [...CIDR_RULES, ...UNUSABLE_RANGES.map(avoids)];

/** A rule on `delegationLength`, which stays quiet about a `cidr` that has its own error. */
function lengthRule(holds: string, message: string): Rule {
  return {
    rule: `!has(self.delegationLength) || !isCIDR(self.cidr) || ${holds}`,
    message,
    fieldPath: ".delegationLength",
  };
}

const MAX_DHCP_SERVERS = 4;
const DHCP_SERVER_PORT = 547; // RFC 8415 §7.2

const Dhcp = Type.Object(
  {
    servers: Type.Array(
      Type.String({
        maxLength: 45,
        ...rules({
          rule: "isIP(self) && ip(self).family() == 6 && (ip(self).isGlobalUnicast() || ip(self).isLoopback())",
          message: "must be a unicast IPv6 address that is not link-local: DHCPv6 is carried over IPv6",
        }),
      }),
      {
        description: "The IPv6 addresses of the server and its standbys. Each message goes to all of them.",
        minItems: 1,
        maxItems: MAX_DHCP_SERVERS,
        "x-kubernetes-list-type": "set",
      },
    ),
    port: Type.Integer({
      description: "Their UDP port.",
      default: DHCP_SERVER_PORT,
      minimum: 1,
      maximum: MAX_PORT,
    }),
  },
  {
    description:
      "A stock DHCPv6 server that decides who gets which prefix of the range, with the link's Servers as its relay agents. Unset: the Servers decide.",
  },
);

const Spec = Type.Object(
  {
    link: ownLink("The AeroLink whose pods get these addresses."),
    cidr: Type.String({
      description:
        "The range, IPv4 or IPv6. It must overlap no other AeroPrefix, Service range or node address. Cannot be changed.",
      maxLength: MAX_CIDR_LENGTH,
      ...rules(
        ...RANGE_RULES,
        {
          rule: "!isCIDR(self) || cidr(self).prefixLength() <= 64",
          message: "an IPv6 range must be /64 or shorter, since each pod gets at least a /64",
        },
        immutable("cidr"),
      ),
    }),
    delegationLength: Type.Optional(
      Type.Integer({
        description:
          "The length of the prefix that a pod gets unless it asks for another. Unset: 64 for IPv6 and 32 for IPv4.",
        minimum: 1,
      }),
    ),
    namespaceSelector: Type.Optional(
      Type.Object(SELECTOR_FIELDS, {
        description: "Limits the range to pods in namespaces with these labels. Unset: every namespace.",
      }),
    ),
    dhcp: Type.Optional(Dhcp),
  },
  {
    description: "The range, and how it is divided.",
    ...rules(
      lengthRule(
        "cidr(self.cidr).ip().family() == 6 || self.delegationLength <= 32",
        "an IPv4 delegationLength must be 32 or less",
      ),
      lengthRule(
        "cidr(self.cidr).ip().family() == 4 || self.delegationLength <= 64",
        "an IPv6 delegationLength must be 64 or less",
      ),
      lengthRule(
        "self.delegationLength >= cidr(self.cidr).prefixLength()",
        "delegationLength is shorter than the length of cidr, so not one delegation would fit",
      ),
    ),
  },
);

function count(description: string): Type.TOptional<Type.TInteger> {
  return Type.Optional(Type.Integer({ description, format: "int64" }));
}

/** `status.resting` divides a range into 256 parts. An entry is one of those, or a larger prefix. */
export const REST_RECORD_BITS = 8;

const Resting = Type.Array(
  Type.Object({
    cidr: cidr("A part of the range."),
    until: Type.String({ description: "When the entry lapses.", format: "date-time" }),
  }),
  {
    description:
      "Where addresses were lately released while NetworkPolicies existed. A Server that has just started delegates nothing there for a minute.",
    maxItems: 2 ** (REST_RECORD_BITS + 1),
  },
);

const Status = Type.Object(
  {
    observedGeneration,
    delegationLength: Type.Optional(Type.Integer({ description: "The delegation length in force." })),
    capacity: count("How many prefixes of that length the range holds."),
    leases: count(
      "How many leases there are in the range, of any length, those of nodes too. Reserved ones do not count.",
    ),
    reserved: count(
      "How many leases the nodes keep for their next pods. They count as free, since they give way.",
    ),
    available: count("How many more prefixes of that length are free."),
    resting: Type.Optional(Resting),
    conditions: conditions(
      "Accepted is true while the range belongs to its link. Ready is true while Servers may delegate from it. Full is true when nothing is available.",
    ),
  },
  {
    description:
      "Whether the range is in use, and how much of it. The operator writes this, and Servers write resting; the counts lag by a few seconds.",
  },
);

export type AeroPrefix = Resource<typeof Spec, typeof Status>;

export const aeroPrefix: Shape = {
  description:
    "A service prefix: a range of addresses from which a link's Servers delegate a prefix to each pod.",
  spec: Spec,
  status: Status,
  columns: [
    { name: "Link", type: "string", jsonPath: ".spec.link" },
    { name: "CIDR", type: "string", jsonPath: ".spec.cidr" },
    { name: "Length", type: "integer", jsonPath: ".status.delegationLength" },
    { name: "Leases", type: "integer", jsonPath: ".status.leases" },
    { name: "Available", type: "integer", jsonPath: ".status.available" },
    { name: "DHCP", type: "string", jsonPath: ".spec.dhcp.servers[0]", priority: 1 },
    ...READY_COLUMNS,
  ],
  selectable: [".spec.link"],
};
