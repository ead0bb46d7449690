/** An AeroLink is one pod network, with its own Servers, Relays and block of ports. */
import Type, { type Static } from "typebox";
import {
  addresses,
  bounded,
  Cidr,
  conditions,
  DNS_LABEL,
  immutable,
  labels,
  linkName,
  observedGeneration,
  READY_COLUMNS,
  type Resource,
  reportedCidrs,
  rules,
  type Shape,
} from "../fields/common.ts";
import { LinkEncryption } from "../fields/encryption.ts";
import { LinkDefaults, MAX_MTU, MIN_MTU } from "../fields/link-defaults.ts";
import { FORMAT_RULES, LinkEncapsulation, NeighborDiscovery } from "../fields/link-formats.ts";
import { Multicast } from "../fields/link-multicast.ts";
import { OMNI_RULES, Omni } from "../fields/link-omni.ts";
import { RelaySets, RelayShares } from "../fields/link-relay-sets.ts";
import { MAX_ROUTERS_PER_LINK } from "../fields/peer-router.ts";
import { TRUST_SPEC, TRUST_STATUS } from "../fields/trust.ts";
import { InfraUnderlays, UnderlayIds, UnderlaySpecs } from "../fields/underlay.ts";
import { MAX_PEER_PREFIXES_PER_LINK, MAX_TUNNELS_PER_LINK } from "../limits.ts";
import {
  FIRST_PORT,
  MAX_INFRA_ID,
  MAX_INFRA_NODES,
  MAX_PORT,
  MAX_PREFIXES_PER_LINK,
  PORTS_PER_LINK,
} from "../names.ts";

const Toleration = Type.Object({
  key: Type.Optional(
    Type.String({ description: "The taint's key. Empty, with Exists: every taint.", maxLength: 317 }),
  ),
  operator: Type.Optional(Type.Enum(["Equal", "Exists"], { description: "Unset: Equal." })),
  value: Type.Optional(Type.String({ description: "The taint's value, for Equal.", maxLength: 63 })),
  effect: Type.Optional(
    Type.Enum(["NoSchedule", "PreferNoSchedule", "NoExecute"], { description: "Unset: every effect." }),
  ),
  tolerationSeconds: Type.Optional(
    Type.Integer({ description: "How long a NoExecute taint is tolerated.", format: "int64" }),
  ),
});
export type Toleration = Static<typeof Toleration>;

function quantities(description: string): Type.TUnsafe<Record<string, string | number>> {
  return Type.Unsafe<Record<string, string | number>>({
    type: "object",
    description,
    maxProperties: 8,
    additionalProperties: {
      anyOf: [{ type: "integer" }, { type: "string" }],
      pattern: "^([0-9]+(\\.[0-9]*)?|\\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$",
      "x-kubernetes-int-or-string": true,
    },
  });
}

const INFRA_FIELDS = {
  replicas: Type.Integer({
    description: `How many to run. A node runs at most one, so no more run than there are eligible nodes, and never more than ${MAX_INFRA_NODES}.`,
    default: 2,
    minimum: 1,
    format: "int32",
  }),
  nodeSelector: Type.Optional(
    labels("Labels that their nodes must have, beside those of spec.nodeSelector."),
  ),
  tolerations: Type.Optional(
    Type.Array(Toleration, {
      description: "Taints to tolerate, beside those of control-plane nodes and of nodes that are not ready.",
      maxItems: 32,
    }),
  ),
  resources: Type.Optional(
    Type.Object(
      {
        requests: Type.Optional(quantities("What the scheduler reserves, such as cpu: 100m.")),
        limits: Type.Optional(quantities("The most that may be used, such as memory: 512Mi.")),
      },
      { description: "CPU and memory for each. Unset: a small request and no limit." },
    ),
  ),
};

const MAX_UNMASQUERADED = 64;

const Outside = Type.Object(
  {
    mode: Type.Enum(["masquerade", "relays"], {
      description:
        "masquerade: it leaves the pod's node with that node's address. relays: it leaves a Relay's node with the pod's address, so the outside must route the link's prefixes to the Relays' nodes.",
      default: "masquerade",
    }),
    nonMasqueradeCIDRs: Type.Optional(
      Type.Array(Cidr, {
        description:
          "Destinations for which it leaves the pod's node with the pod's address, in either mode. They must route the link's prefixes to the Relays' nodes. Traffic to the cluster's nodes is masqueraded all the same.",
        maxItems: MAX_UNMASQUERADED,
      }),
    ),
  },
  { description: "How pods' traffic for destinations outside the cluster leaves. Unset: masqueraded." },
);

const Spec = Type.Object(
  {
    protocol: Type.Enum(["aero", "omni"], {
      description:
        "The protocol on the wire. aero: draft-templin-aerolink-55. omni: draft-templin-6man-omni-47. Cannot be changed.",
      default: "aero",
      ...rules(immutable("protocol")),
    }),
    port: bounded(
      `The Servers' UDP port, and the first of the link's block of ${PORTS_PER_LINK} ports. Unset: the next free block from ${FIRST_PORT}.`,
      1024,
      MAX_PORT - PORTS_PER_LINK + 1,
    ),
    mtu: bounded(
      "The MTU that pods see, whatever the underlay's is. Unset: the operator writes status.defaults.mtu here, which for a new link is the largest that fits the underlay.",
      MIN_MTU,
      MAX_MTU,
    ),
    encapsulation: LinkEncapsulation,
    neighborDiscovery: Type.Optional(NeighborDiscovery),
    routeOptimization: Type.Enum(["direct", "server", "none"], {
      description:
        "How short a path may get. direct: from node to node. server: to the destination's Server, past the Relays. none: always through the node's own Server.",
      default: "direct",
    }),
    encryption: Type.Enum(["none", "wireguard"], {
      description:
        "How traffic between nodes is protected. wireguard: all of it crosses the underlay inside WireGuard, on UDP ports 5 to 7 of the link's block. A change is made in stages, with no outage, and the Encrypted condition says when it holds.",
      default: "none",
    }),
    ...TRUST_SPEC,
    fastPath: Type.Boolean({
      description:
        "Whether the kernel forwards packets, with eBPF. If false, they all go through user space.",
      default: true,
    }),
    probeIntervalMs: Type.Integer({
      description:
        "Milliseconds between probes of a path in use. One that is idle, or that arriving data proves, gets a third as many. Shorter finds a failure sooner and costs more packets.",
      default: 500,
      minimum: 50,
      maximum: 60_000,
    }),
    underlays: Type.Optional(UnderlaySpecs),
    underlayFamily: Type.Enum(["auto", "ipv4", "ipv6"], {
      description:
        "Which of a node's addresses is preferred for tunnels. auto: the first that the node lists.",
      default: "auto",
    }),
    clusterName: Type.Optional(
      linkName(
        "What peers call this cluster. It should differ from theirs. Unset: cluster-, and the start of status.identity.",
      ),
    ),
    outside: Type.Optional(Outside),
    multicast: Type.Optional(Multicast),
    omni: Type.Optional(Omni),
    nodeSelector: Type.Optional(
      labels("Labels that a node must have to join the link. Unset: every Linux node joins."),
    ),
    servers: Type.Object(
      {
        ...INFRA_FIELDS,
        perClient: Type.Integer({
          description: "How many Servers each node registers its prefixes with.",
          default: 2,
          minimum: 1,
          maximum: 4,
        }),
      },
      {
        description: "The Servers, which delegate prefixes and carry traffic until a direct path is proven.",
        default: {},
      },
    ),
    relays: Type.Object(
      { ...INFRA_FIELDS, sets: Type.Optional(RelaySets) },
      {
        description: "The Relays, which learn every prefix by BGP and join the Servers.",
        default: {},
      },
    ),
  },
  {
    description: "The desired state of the link.",
    default: {},
    ...rules(
      {
        rule: "!has(self.encryption) || !has(self.authentication) || self.encryption == 'none' || self.authentication != 'none'",
        message:
          "encryption needs authentication, by which Clients, Servers and Relays learn each other's keys",
      },
      ...OMNI_RULES,
      ...FORMAT_RULES,
    ),
  },
);

export const InfraStatus = Type.Object({
  id: Type.Integer({
    description: "Gives its link-local address, BGP router ID and AS number.",
    minimum: 1,
    maximum: MAX_INFRA_ID,
  }),
  node: Type.String({ description: "The node that it runs on.", maxLength: 253 }),
  addresses: addresses("That node's addresses, the preferred first."),
  publicAddresses: Type.Optional(
    addresses("Where that node is reached from beyond its NAT or load balancer."),
  ),
  underlays: Type.Optional(InfraUnderlays),
});
export type InfraStatus = Static<typeof InfraStatus>;

const OwnInfraStatus = Type.Object({
  ...InfraStatus.properties,
  bgp: Type.Optional(
    Type.Enum(["tls"], {
      description:
        "Its BGP is in TLS. Unset: its pod has yet to be upgraded, and its sessions are plain TCP.",
    }),
  ),
});
export type OwnInfraStatus = Static<typeof OwnInfraStatus>;

function infraNodes(role: string): Type.TOptional<Type.TArray<typeof OwnInfraStatus>> {
  // A rollout lists a Server or Relay that is leaving beside the one that replaces it.
  return Type.Optional(
    Type.Array(OwnInfraStatus, { description: `The ${role}, ready or not.`, maxItems: 2 * MAX_INFRA_NODES }),
  );
}

const Status = Type.Object(
  {
    observedGeneration,
    port: Type.Optional(Type.Integer({ description: "The first port of the block in use." })),
    identity: Type.Optional(
      Type.String({
        description:
          "A random value, drawn once and kept with the link's keys, from which the Servers' and Relays' IDs derive.",
        maxLength: 64,
      }),
    ),
    defaults: Type.Optional(LinkDefaults),
    prefixes: reportedCidrs(
      "The ranges of the link's accepted AeroPrefixes, also those being deleted but still in use.",
      MAX_PREFIXES_PER_LINK,
    ),
    peerPrefixes: reportedCidrs("The ranges accepted from the link's AeroPeers.", MAX_PEER_PREFIXES_PER_LINK),
    routerPrefixes: reportedCidrs(
      "The ranges accepted from those AeroPeers that are BGP routers, and from AeroTunnels.",
      MAX_PEER_PREFIXES_PER_LINK,
    ),
    tunnelPorts: Type.Optional(
      Type.Array(Type.String({ pattern: "^(udp|ip)/[0-9]{1,5}$" }), {
        description:
          "Where the link's AeroTunnels arrive at its Relays: UDP ports such as udp/4754, and IP protocols such as ip/4.",
        maxItems: 2 * MAX_TUNNELS_PER_LINK,
      }),
    ),
    guardedPorts: Type.Optional(
      Type.Array(Type.String({ pattern: "^(tcp|udp)/[0-9]{1,5}$" }), {
        description:
          "The ports of the link's BGP routers and DHCPv6 servers, such as tcp/179. Those know a Relay or Server by its node's address, so nodes drop what is masqueraded to these ports.",
        maxItems: MAX_ROUTERS_PER_LINK + MAX_PREFIXES_PER_LINK,
      }),
    ),
    refusedPort: Type.Optional(
      Type.Integer({
        description:
          "The UDP port of spec.encapsulation, if it is one of a link's own. The format is then not used.",
      }),
    ),
    ...TRUST_STATUS,
    encryption: Type.Optional(LinkEncryption),
    underlays: Type.Optional(UnderlayIds),
    servers: infraNodes("Servers"),
    relays: infraNodes("Relays"),
    relaySets: Type.Optional(RelayShares),
    readyServers: Type.Optional(
      Type.String({ description: "Ready Servers out of those wanted, such as 2/2." }),
    ),
    readyRelays: Type.Optional(Type.String({ description: "Ready Relays out of those wanted." })),
    conditions: conditions(
      "Ready is true when the link has its ports and a free prefix for a new pod, its Servers and Relays are ready, and its nodes are connected. UniqueAddresses is false if two of its nodes have to use one address, or a node's public address is no address. Authenticated is true while only signed control messages are taken. Encrypted, unless the link is plain, is true once every node sends and accepts only WireGuard. KernelForwarding is false if a node, Server or Relay forwards packets in user space. MTUFits, while the MTU is the one that came from the underlay, is false if a node's uplink is too small for it. Sharded, with spec.relays.sets, is true while the routes are sharded. ChartValuesApplied, on the default link, is false if a changed value of the chart has not taken effect.",
    ),
  },
  { description: "The observed state of the link. The operator writes this." },
);

export type AeroLink = Resource<typeof Spec, typeof Status>;

export const aeroLink: Shape = {
  description:
    "One virtual link: a network that pods attach to, with its own Servers, Relays and block of ports.",
  spec: Spec,
  status: Status,
  rules: [
    {
      rule: `size(self.metadata.name) <= 63 && self.metadata.name.matches('${DNS_LABEL}')`,
      message: "the name must be a DNS label: at most 63 lower-case letters, digits and hyphens",
    },
  ],
  columns: [
    { name: "Protocol", type: "string", jsonPath: ".spec.protocol" },
    { name: "Port", type: "integer", jsonPath: ".status.port" },
    { name: "MTU", type: "integer", jsonPath: ".spec.mtu" },
    { name: "Servers", type: "string", jsonPath: ".status.readyServers" },
    { name: "Relays", type: "string", jsonPath: ".status.readyRelays" },
    ...READY_COLUMNS,
  ],
  selectable: [],
};
