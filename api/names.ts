/** Several programs must agree on these labels, annotations, object names and ports. */
import { createHash } from "node:crypto";
import { addressBytes, familyLength, familyOf, formatAddress, type Prefix } from "../link/wire/ip/address.ts";

export const GROUP = "aerolink.dev";
export const VERSION = "v1alpha1";
export const API_VERSION = `${GROUP}/${VERSION}`;

/** The namespace of the pod that a reserved AeroLease names. No real namespace has a dot in its name. */
export const RESERVE_NAMESPACE = "aerolink.reserve";

/** The link of a pod that names none. */
export const DEFAULT_LINK = "default";

export const LABELS = {
  name: "app.kubernetes.io/name",
  component: "app.kubernetes.io/component",
  managedBy: "app.kubernetes.io/managed-by",
  link: `${GROUP}/link`,
} as const;

/** On the pod of a Server or Relay: `tls` if its release carries BGP in TLS. */
export const BGP_ANNOTATION = `${GROUP}/bgp`;

/** Annotations on pods. Users set all but `prefixes`, which the agent writes. */
export const ANNOTATIONS = {
  link: `${GROUP}/link`,
  claim: `${GROUP}/claim`,
  claimTemplate: `${GROUP}/claim-template`,
  prefixLength: `${GROUP}/prefix-length`,
  ipv4PrefixLength: `${GROUP}/ipv4-prefix-length`,
  servePrefix: `${GROUP}/serve-prefix`,
  trafficClass: `${GROUP}/traffic-class`,
  prefixes: `${GROUP}/prefixes`,
} as const;

/** On a node: its addresses as seen from beyond a 1:1 NAT or a load balancer, with commas between. */
export const PUBLIC_ADDRESS_ANNOTATION = `${GROUP}/public-address`;

/** Secrets that users make, for an `encapsulation`. Every agent may read the first, and only Relays the second. */
export const LINK_SECRETS = "aerolink-link-secrets";
export const TUNNEL_SECRETS = "aerolink-tunnel-secrets";

export const FIRST_PORT = 8060; // draft-templin-6man-omni-47 §25.13
export const PORTS_PER_LINK = 10;
export const MAX_PORT = 65_535;

/** RFC 6996 §5 has this many private four-byte AS numbers after the first, and each Server or Relay takes one. */
export const MAX_INFRA_ID = 94_967_294;
/** Servers on a link, and as many Relays. */
export const MAX_INFRA_NODES = 64;
export const MAX_PREFIXES_PER_LINK = 32;

export interface LinkPorts {
  /** UDP for the link, and TCP for hosts' settings. */
  readonly server: number;
  /** UDP. */
  readonly client: number;
  /** UDP for the link, and TCP for BGP. */
  readonly relay: number;
  /** TCP. */
  readonly serverMonitoring: number;
  /** TCP. */
  readonly relayMonitoring: number;
  /** UDP, for the VXLAN framing of `encapsulation.type: auto`. */
  readonly vxlan: number;
  /** UDP, at the underlay's multicast groups. */
  readonly multicast: number;
  /** TCP, on loopback alone, where the Servers' and Relays' BGP daemons listen. */
  readonly loopbackBgp: number;
  /** TCP. */
  readonly peering: number;
}

/** The ports of the block that starts at a link's `status.port`. */
export function linkPorts(first: number): LinkPorts {
  return {
    server: first,
    client: first + 1,
    relay: first + 2,
    serverMonitoring: first + 3,
    relayMonitoring: first + 4,
    vxlan: first + 3,
    multicast: first + 8,
    loopbackBgp: first + 8,
    peering: first + 9,
  };
}

const MAX_NAME_LENGTH = 253;

/** `<node>.<link>`. A node name too long for that is replaced by its digest. */
export function clientName(node: string, link: string): string {
  const name = `${node}.${link}`;
  if (name.length <= MAX_NAME_LENGTH) return name;
  return `${createHash("sha256").update(node).digest("hex").slice(0, 32)}.${link}`;
}

/**
 * `10.244.0.5-32` or `fd12-3456-7800-2a-64`. One prefix has one name, so the API server lets only one
 * Server create its lease.
 */
export function leaseName(prefix: Prefix): string {
  if (familyOf(prefix.address) === 4) return `${formatAddress(prefix.address)}-${familyLength(prefix)}`;
  const bytes = addressBytes(prefix.address);
  const groups = Array.from({ length: prefix.length <= 64 ? 4 : 8 }, (_, index) =>
    bytes.readUInt16BE(2 * index).toString(16),
  );
  return [...groups, prefix.length].join("-");
}

/** On the API server's copy of a static pod: the uid by which the kubelet, and so the CNI, knows it. */
export const MIRROR_ANNOTATION = "kubernetes.io/config.mirror";
