/** The names and addresses of a lab, worked out from its options. All are from ranges that no network routes. */
import type { Family } from "../link/wire/address.ts";

export const FAMILY_CHOICES = ["ipv4", "ipv6", "dual"] as const;
export const PROXY_MODES = ["iptables", "nftables"] as const;
export type FamilyChoice = (typeof FAMILY_CHOICES)[number];

export interface LabOptions {
  readonly clusters: number;
  /** In each cluster. */
  readonly nodes: number;
  readonly hosts: number;
  readonly underlays: number;
  readonly underlayFamily: FamilyChoice;
  readonly underlayMtu: number;
  /** The families of Services and pods. */
  readonly ipFamily: FamilyChoice;
  readonly proxyMode: (typeof PROXY_MODES)[number];
}

export const DEFAULT_OPTIONS: LabOptions = {
  clusters: 1,
  nodes: 3,
  hosts: 0,
  underlays: 1,
  underlayFamily: "dual",
  underlayMtu: 1500,
  ipFamily: "dual",
  proxyMode: "iptables",
};

/** Every node and host has one number, which is the last part of each of its addresses. */
const NUMBERS_PER_CLUSTER = 50;
const FIRST_HOST_NUMBER = 201;
const GATEWAY_NUMBER = 254;
const MIN_IPV6_MTU = 1280;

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
  const serviceFamilies = familiesOf(options.ipFamily);
  const underlayFamilies = familiesOf(options.underlayFamily);
  return {
    options,
    clusters: series(options.clusters, (c) => ({
      name: `c${c + 1}`,
      nodes: series(options.nodes, (n) => ({
        name: `c${c + 1}-n${n + 1}`,
        number: c * NUMBERS_PER_CLUSTER + n + 1,
      })),
    })),
    plainHosts: Array.from({ length: options.hosts }, (_, h) => ({
      name: `h${h + 1}`,
      number: FIRST_HOST_NUMBER + h,
    })),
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
}

/** The flags of `lab up` that a lab would have needed. More nodes or hosts than were asked for do no harm. */
export function unmetNeeds(options: LabOptions, needs: Partial<LabOptions>): string[] {
  return Object.entries(needs)
    .filter(([key, wanted]) =>
      key === "nodes" || key === "hosts"
        ? options[key] < Number(wanted)
        : options[key as keyof LabOptions] !== wanted,
    )
    .map(([key, wanted]) => `--${key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)} ${wanted}`);
}

export function allHosts({ clusters, plainHosts }: Topology): HostPlan[] {
  return [...clusters.flatMap((cluster) => cluster.nodes), ...plainHosts];
}

export function addressOn(segment: Segment, host: Pick<HostPlan, "number">, family: Family): string {
  return `${segment.stems[family]}${host.number}`;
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
    const value = options[key as keyof typeof LIMITS];
    if (!Number.isInteger(value) || value < min || value > max) {
      throw new RangeError(`${flag} must be a whole number from ${min} to ${max}, not ${value}`);
    }
  }
  if (options.underlayFamily !== "ipv4" && options.underlayMtu < MIN_IPV6_MTU) {
    throw new RangeError(
      `IPv6 needs an --underlay-mtu of ${MIN_IPV6_MTU} or more; try --underlay-family ipv4`,
    );
  }
}

function familiesOf(choice: FamilyChoice): Families {
  return ({ ipv4: [4], ipv6: [6], dual: [4, 6] } as const)[choice];
}

function series<T>(count: number, make: (index: number) => T): [T, ...T[]] {
  return [make(0), ...Array.from({ length: count - 1 }, (_, index) => make(index + 1))];
}
