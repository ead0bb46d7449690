/** The names and addresses of a lab, worked out from its options. All are from ranges that no network routes. */
import { type Family, formatAddress, parseAddress } from "../link/wire/ip/address.ts";
import { DEFAULT_RELEASE, NEWEST_RELEASE, type Release } from "./kubernetes/releases.ts";

export const FAMILY_CHOICES = ["ipv4", "ipv6", "dual"] as const;
export const PROXY_MODES = ["iptables", "nftables"] as const;
export const PROTOCOLS = ["aero", "omni"] as const;
export const DEBIAN_KERNELS = ["6.1", "6.12"] as const;
export type DebianKernel = (typeof DEBIAN_KERNELS)[number];
export type FamilyChoice = (typeof FAMILY_CHOICES)[number];

export interface LabOptions {
  readonly clusters: number;
  /** In each cluster, or cluster by cluster. */
  readonly nodes: number | readonly number[];
  readonly hosts: number;
  /** The nodes and hosts that are each behind a NAT. */
  readonly nat: readonly string[];
  readonly underlays: number;
  readonly underlayFamily: FamilyChoice;
  readonly underlayMtu: number;
  /** The families of Services and pods. */
  readonly ipFamily: FamilyChoice;
  readonly proxyMode: (typeof PROXY_MODES)[number];
  /** Of each cluster's default link. */
  readonly protocol: (typeof PROTOCOLS)[number];
  readonly kubernetes: Release;
  /** The kernel of the Debian node, if the lab has one. */
  readonly debianNode?: DebianKernel;
  /** Further parameters for that kernel. */
  readonly debianCmdline: string;
}

export const DEFAULT_OPTIONS: LabOptions = {
  clusters: 1,
  nodes: 3,
  hosts: 0,
  nat: [],
  underlays: 1,
  underlayFamily: "dual",
  underlayMtu: 1500,
  ipFamily: "dual",
  proxyMode: "iptables",
  protocol: "aero",
  kubernetes: DEFAULT_RELEASE,
  debianCmdline: "",
};

/** The lab of `--sites`: a cluster with two nodes behind NATs, one with two Servers, and a third for a hub. */
export const SITES: Partial<LabOptions> = {
  clusters: 3,
  nodes: [3, 2, 1],
  hosts: 2,
  nat: ["c1-n2", "c1-n3", "h2"],
  underlays: 2,
};

/**
 * On the nodes that are neither behind a NAT nor emulated. In a lab that has others, the default link's Servers
 * and Relays run only on these.
 */
export const PUBLIC_LABEL = "lab.aerolink.dev/public";

/** Every node and host has one number, which is the last part of each of its addresses. */
const NUMBERS_PER_CLUSTER = 50;
const FIRST_HOST_NUMBER = 201;
const GATEWAY_NUMBER = 254;
const MIN_IPV6_MTU = 1280;

/** The worker of `c1` that is a virtual machine. It is not among its cluster's `nodes`, which are namespaces. */
export const DEBIAN_NODE = { name: "c1-debian", number: 251 } as const;

const LIMITS = {
  clusters: { flag: "--clusters", min: 1, max: 4 },
  nodes: { flag: "--nodes", min: 1, max: NUMBERS_PER_CLUSTER },
  hosts: { flag: "--hosts", min: 0, max: 50 },
  underlays: { flag: "--underlays", min: 1, max: 8 },
  underlayMtu: { flag: "--underlay-mtu", min: 576, max: 65_535 },
} as const;

export const SERVICE_RANGES = {
  4: { cidr: "10.96.0.0/16", apiServer: "10.96.0.1", dns: "10.96.0.10" },
  6: { cidr: "fd00:10:96::/112", apiServer: "fd00:10:96::1", dns: "fd00:10:96::a" },
} as const;

export type Families = readonly [primary: Family, ...others: Family[]];

/** One broadcast domain, which every node and host joins by an interface of this name. */
export interface Segment {
  readonly name: string;
  readonly mtu: number;
  readonly families: Families;
  /** An address, less its last part. */
  readonly stems: Readonly<Record<Family, string>>;
}

export interface HostPlan {
  readonly name: string;
  readonly number: number;
  readonly hasNat: boolean;
}

export interface ClusterPlan {
  readonly name: string;
  /** The first also runs the control plane. */
  readonly nodes: readonly [HostPlan, ...HostPlan[]];
}

export interface Topology {
  readonly options: LabOptions;
  readonly clusters: readonly ClusterPlan[];
  /** Those that belong to no cluster. */
  readonly plainHosts: readonly HostPlan[];
  readonly underlays: readonly [Segment, ...Segment[]];
  readonly management: Segment;
  readonly serviceFamilies: Families;
  /** The families of a Node's addresses, the primary one first. */
  readonly nodeFamilies: Families;
}

/** Throws a `RangeError` that names the option at fault. */
export function planTopology(options: LabOptions): Topology {
  validate(options);
  validateDebianNode(options);
  const serviceFamilies = familiesOf(options.ipFamily);
  const underlayFamilies = familiesOf(options.underlayFamily);
  const host = (name: string, number: number): HostPlan => ({
    name,
    number,
    hasNat: options.nat.includes(name),
  });
  const topology: Topology = {
    options,
    clusters: series(options.clusters, (c) => ({
      name: `c${c + 1}`,
      nodes: series(nodesIn(options, c), (n) => host(`c${c + 1}-n${n + 1}`, c * NUMBERS_PER_CLUSTER + n + 1)),
    })),
    plainHosts: Array.from({ length: options.hosts }, (_, h) => host(`h${h + 1}`, FIRST_HOST_NUMBER + h)),
    underlays: series(options.underlays, (u) => ({
      name: `eth${u}`,
      mtu: options.underlayMtu,
      families: underlayFamilies,
      stems: { 4: `198.18.${u}.`, 6: `fd00:198:18:${u}::` },
    })),
    management: { name: "mgmt0", mtu: 1500, families: [4, 6], stems: { 4: "198.19.0.", 6: "fd00:198:19::" } },
    serviceFamilies,
    nodeFamilies: options.underlayFamily === "dual" && serviceFamilies[0] === 6 ? [6, 4] : underlayFamilies,
  };
  validateNats(topology);
  return topology;
}

/** The flags of `lab up` that a lab would have needed. More clusters, nodes or hosts do no harm. */
export function unmetNeeds(options: LabOptions, needs: Partial<LabOptions>): string[] {
  const wanted = { ...DEFAULT_OPTIONS, ...needs };
  const isMet = (key: keyof LabOptions): boolean => {
    if (key === "clusters" || key === "hosts") return options[key] >= wanted[key];
    if (key === "nat") return String(options.nat.toSorted()) === String(wanted.nat.toSorted());
    if (key !== "nodes") return options[key] === wanted[key];
    return series(wanted.clusters, (c) => nodesIn(options, c) >= nodesIn(wanted, c)).every(Boolean);
  };
  return Object.entries(needs)
    .filter(([key]) => !isMet(key as keyof LabOptions))
    .map(([key, value]) => {
      const flag = `--${key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
      return String(value) === "" ? `no ${flag}` : `${flag} ${value}`;
    });
}

export function allHosts({ clusters, plainHosts }: Topology): HostPlan[] {
  return [...clusters.flatMap((cluster) => cluster.nodes), ...plainHosts];
}

export function addressOn(segment: Segment, host: Pick<HostPlan, "number">, family: Family): string {
  return formatAddress(parseAddress(`${segment.stems[family]}${host.number}`));
}

/** The private network between a NAT and its host. No other host has a route to it. */
export function behindNat(underlay: Segment): Segment {
  const { stems } = underlay;
  return {
    ...underlay,
    stems: { 4: stems[4].replace("198.18", "192.168"), 6: stems[6].replace("198:18", "192:168") },
  };
}

/** The network that the host's own interface to an underlay is in. */
export function segmentOf(host: HostPlan, underlay: Segment): Segment {
  return host.hasNat ? behindNat(underlay) : underlay;
}

export function gatewayOn(segment: Segment, family: Family): string {
  return addressOn(segment, { number: GATEWAY_NUMBER }, family);
}

/** As in a URL. */
export function hostAndPort(address: string, port: number): string {
  return address.includes(":") ? `[${address}]:${port}` : `${address}:${port}`;
}

function validate(options: LabOptions): void {
  for (const [key, { flag, min, max }] of Object.entries(LIMITS)) {
    for (const value of [options[key as keyof typeof LIMITS]].flat()) {
      if (!Number.isInteger(value) || value < min || value > max) {
        throw new RangeError(`${flag} must be a whole number from ${min} to ${max}, not ${value}`);
      }
    }
  }
  if (typeof options.nodes !== "number" && options.nodes.length !== options.clusters) {
    throw new RangeError(
      `--nodes lists ${options.nodes.length} clusters, but --clusters is ${options.clusters}`,
    );
  }
  if (options.underlayFamily !== "ipv4" && options.underlayMtu < MIN_IPV6_MTU) {
    throw new RangeError(
      `IPv6 needs an --underlay-mtu of ${MIN_IPV6_MTU} or more; try --underlay-family ipv4`,
    );
  }
}

function validateDebianNode({ debianNode, debianCmdline, kubernetes }: LabOptions): void {
  if (!debianNode && debianCmdline) throw new RangeError("--debian-cmdline needs --debian-node");
  if (debianNode && kubernetes === NEWEST_RELEASE) {
    throw new RangeError(
      `--debian-node needs kubeadm, which the lab does not build for Kubernetes ${NEWEST_RELEASE}; choose a prebuilt release with --kubernetes`,
    );
  }
}

function validateNats(topology: Topology): void {
  const names = allHosts(topology).map(({ name }) => name);
  const unknown = topology.options.nat.find((name) => !names.includes(name));
  if (unknown !== undefined) {
    throw new RangeError(`--nat names ${JSON.stringify(unknown)}, but the lab has only ${names.join(", ")}`);
  }
  const hidden = topology.clusters.find(({ nodes }) => nodes.every(({ hasNat }) => hasNat));
  if (hidden) throw new RangeError(`--nat must leave a node of ${hidden.name} for its Servers and Relays`);
}

function nodesIn({ nodes }: LabOptions, cluster: number): number {
  return typeof nodes === "number" ? nodes : (nodes[cluster] ?? 0);
}

function familiesOf(choice: FamilyChoice): Families {
  return ({ ipv4: [4], ipv6: [6], dual: [4, 6] } as const)[choice];
}

function series<T>(count: number, make: (index: number) => T): [T, ...T[]] {
  return [make(0), ...Array.from({ length: count - 1 }, (_, index) => make(index + 1))];
}
