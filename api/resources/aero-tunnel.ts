/** An AeroTunnel is a configured tunnel from a link's Relays to a machine that does not run Aerolink. */
import Type, { type Static } from "typebox";
import { EXPERIMENTAL_OPTION_TYPE } from "../../link/wire/encap/seal-option.ts";
import {
  CIDR_RULES,
  CONDITION_FIELDS,
  conditions,
  MAX_CIDR_LENGTH,
  observedGeneration,
  ownLink,
  READY_COLUMNS,
  type Resource,
  relayReports,
  reportedCidrs,
  rules,
  type Shape,
} from "../fields/common.ts";
import { encapsulationFields, FORMATS } from "../fields/encapsulation.ts";
import { ENCAPSULATION_RULES } from "../fields/encapsulation-rules.ts";
import { MAX_INFRA_NODES, TUNNEL_SECRETS } from "../names.ts";
import { RANGE_RULES } from "./aero-prefix.ts";

const MAX_ROUTES = 64;

const End = Type.Object({
  node: Type.String({ description: "The node of a Relay.", minLength: 1, maxLength: 253 }),
  addresses: Type.Array(
    Type.String({
      maxLength: MAX_CIDR_LENGTH,
      ...rules({
        rule: "isCIDR(self)",
        message: "must be an address with its length, such as 169.254.10.1/30",
      }),
    }),
    {
      description:
        "Its addresses inside the tunnel, each with the length of the subnet that it shares with the far end.",
      maxItems: 2,
    },
  ),
});

const HealthCheck = Type.Object(
  {
    address: Type.String({
      description: "An address beyond the tunnel that answers pings.",
      maxLength: 45,
      ...rules({ rule: "isIP(self)", message: "must be an IP address" }),
    }),
    intervalMs: Type.Integer({
      description: "Milliseconds between pings.",
      default: 1000,
      minimum: 50,
      maximum: 60_000,
    }),
    circuitBreaker: Type.Optional(
      Type.Object(
        {
          lossPercent: Type.Integer({
            description: "It trips when more of the last 20 pings are lost.",
            default: 20,
            minimum: 10,
            maximum: 90,
          }),
          holdSeconds: Type.Integer({
            description: "For how long the traffic is then stopped.",
            default: 30,
            minimum: 1,
            maximum: 3600,
          }),
        },
        { description: "Stops the tunnel's traffic while its path is congested (RFC 7510 §5). Unset: off." },
      ),
    ),
  },
  {
    description:
      "Each Relay pings through the tunnel, from its address in ends. After three silent rounds, other tunnels and routers are preferred for the routes. Unset: the tunnel is taken to work.",
  },
);

const Hosts = Type.Object(
  {
    prefix: Type.String({
      description: "The /64 in which they make their ISATAP addresses.",
      maxLength: MAX_CIDR_LENGTH,
      ...rules(...CIDR_RULES, {
        rule: "self.contains(':') && self.endsWith('/64')",
        message: "must be an IPv6 /64",
      }),
    }),
  },
  {
    description:
      "Makes the Relays routers for any host in the range remote: ISATAP hosts with type ip-in-ip, or VET hosts with type seal.",
  },
);

export const TunnelSpec = Type.Object(
  {
    link: ownLink("The AeroLink whose Relays run it."),
    remote: Type.String({
      description: "The far end's address on the underlay, or with hosts, the IPv4 range of theirs.",
      maxLength: MAX_CIDR_LENGTH,
    }),
    encapsulation: Type.Object(
      { type: Type.Enum(FORMATS, { description: "The format." }), ...encapsulationFields(TUNNEL_SECRETS) },
      { description: "How packets are carried.", ...rules(...ENCAPSULATION_RULES) },
    ),
    routes: Type.Optional(
      Type.Array(Type.String({ maxLength: MAX_CIDR_LENGTH, ...rules(...RANGE_RULES) }), {
        description:
          "The ranges beyond it. Pods' traffic for them takes the tunnel, with the pods' own addresses.",
        maxItems: MAX_ROUTES,
      }),
    ),
    ends: Type.Optional(
      Type.Array(End, {
        description: "Addresses for the Relays' ends, which a health check or BGP needs.",
        maxItems: MAX_INFRA_NODES,
        "x-kubernetes-list-type": "map",
        "x-kubernetes-list-map-keys": ["node"],
      }),
    ),
    mtu: Type.Integer({
      description: "The largest inner packet. Without fragmentation, the path may allow less.",
      default: 1500,
      minimum: 1280,
      maximum: 9180,
    }),
    healthCheck: Type.Optional(HealthCheck),
    hosts: Type.Optional(Hosts),
    sealOption: Type.Optional(
      Type.Object(
        {
          type: Type.Integer({
            description: "The option's type, which IANA has not assigned.",
            default: EXPERIMENTAL_OPTION_TYPE,
            minimum: 2,
            maximum: 31,
          }),
        },
        {
          description:
            "Signs each outer IPv6 packet in a destination option, and believes only those ICMP errors that quote one. Unset: off.",
        },
      ),
    ),
  },
  {
    description: "The desired state of the tunnel.",
    ...rules(
      {
        rule: "has(self.hosts) || isIP(self.remote)",
        message: "must be an IP address",
        fieldPath: ".remote",
      },
      {
        rule: "!has(self.hosts) || (isCIDR(self.remote) && cidr(self.remote) == cidr(self.remote).masked() && cidr(self.remote).ip().family() == 4)",
        message: "with hosts, it must be an IPv4 range such as 192.0.2.0/24",
        fieldPath: ".remote",
      },
      {
        rule: "!has(self.hosts) || self.encapsulation.type in ['ip-in-ip', 'seal']",
        message: "hosts needs the encapsulation ip-in-ip or seal",
      },
      {
        rule: "!has(self.hosts) || !(has(self.routes) || has(self.ends) || has(self.healthCheck))",
        message: "routes, ends and healthCheck are for one far end, and cannot go with hosts",
      },
      {
        rule: "!has(self.healthCheck) || has(self.ends)",
        message: "healthCheck needs ends, for the addresses that it pings from",
      },
      {
        rule: "!has(self.sealOption) || self.remote.contains(':')",
        message: "sealOption needs an IPv6 remote",
      },
    ),
  },
);

const TunnelReport = Type.Object({
  renewTime: Type.String({ description: "When it last wrote this.", format: "date-time" }),
  ok: Type.Boolean({ description: "Whether the tunnel works, as far as it can tell." }),
  reason: CONDITION_FIELDS.reason,
  message: CONDITION_FIELDS.message,
  address: Type.Optional(
    Type.String({ description: "Its own address on the underlay, as its node knows it.", maxLength: 45 }),
  ),
  device: Type.Optional(Type.String({ description: "The tunnel's interface on its node.", maxLength: 15 })),
  mtu: Type.Optional(Type.Integer({ description: "The largest inner packet on this path." })),
  dataPath: Type.Optional(
    Type.Enum(["kernel", "userspace"], {
      type: "string",
      description: "Where its packets are encapsulated.",
    }),
  ),
});
export type TunnelReport = Static<typeof TunnelReport>;

const Status = Type.Object(
  {
    observedGeneration,
    acceptedPrefixes: reportedCidrs(
      "The ranges in use. Unset while the operator refuses the tunnel, which then does not run.",
      MAX_ROUTES,
    ),
    relays: relayReports(TunnelReport, "What each Relay reports, every few seconds, by its node."),
    conditions: conditions("Ready is true while the tunnel works at every Relay."),
  },
  { description: "The observed state of the tunnel." },
);

export type AeroTunnel = Resource<typeof TunnelSpec, typeof Status>;

export const aeroTunnel: Shape = {
  description:
    "A configured tunnel from each of a link's Relays to a router or host that does not run Aerolink.",
  spec: TunnelSpec,
  status: Status,
  columns: [
    { name: "Link", type: "string", jsonPath: ".spec.link" },
    { name: "Remote", type: "string", jsonPath: ".spec.remote" },
    { name: "Format", type: "string", jsonPath: ".spec.encapsulation.type" },
    ...READY_COLUMNS,
  ],
  selectable: [".spec.link"],
};
