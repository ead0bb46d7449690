/**
 * Lays isolations out as the objects of an nftables table. A new flow goes from a hook, by its veth's name,
 * to that interface's chain, then to the list of its grants, and through one chain for each of them.
 */
import { FAMILIES, type Family } from "../../link/wire/address.ts";
import { WITH_PORTS } from "../../link/wire/transport.ts";
import { IP } from "../agent/host/nft-text.ts";
import { digest } from "../protocol/names.ts";
import { remember } from "./directory.ts";
import {
  type AddressSet,
  type Allowance,
  DIRECTIONS,
  type Direction,
  type Grant,
  type Isolation,
  type Range,
} from "./model.ts";

export interface NftObject {
  readonly kind: "counter" | "set" | "map" | "chain";
  /** What stands between the braces when it is added. It never changes for a given name. */
  readonly declaration: string;
  /** Rules or elements. */
  readonly entries: readonly string[];
}

/** By name. With no objects there is no table. */
export type Layout = ReadonlyMap<string, NftObject>;

const SIDES = {
  ingress: { own: "oifname", other: "iifname", peer: "saddr" },
  egress: { own: "iifname", other: "oifname", peer: "daddr" },
} as const;

export const DENIALS = { chain: "note_denial", seconds: 5, flows: 1024 } as const;

const RUNNING_FLOWS = "ct state established,related accept";
/** MLD reports, and the Router Solicitations and neighbor discovery of RFC 4861, which no router forwards. */
const LINK_UPKEEP = [
  "ip6 daddr ff02::/16 icmpv6 type { 131, 132, 143 } accept",
  "ip6 hoplimit 255 icmpv6 type { 133, 135, 136 } accept",
  "ip6 daddr { ff02::1:2, fe80::1 } udp dport 547 accept",
];

export function deniedCounter(direction: Direction): string {
  return `denied_${direction}`;
}

/** The kernel fills it with each denied flow's addresses, protocol and destination port, and counts its packets. */
export function denialSet(family: Family): string {
  return `denied_ipv${family}`;
}

export function layOut(isolations: readonly Isolation[]): Layout {
  return isolations.length === 0 ? new Map() : new Builder(isolations).objects;
}

class Builder {
  readonly objects = new Map<string, NftObject>();
  readonly #lists: Record<Direction, Map<readonly Grant[], string>> = {
    ingress: new Map(),
    egress: new Map(),
  };

  constructor(isolations: readonly Isolation[]) {
    for (const direction of DIRECTIONS) {
      const entries = isolations
        .filter((it) => it.direction === direction)
        .map((it) => `"${it.veth}" : goto ${this.#interfaceChain(it)}`);
      this.objects.set(direction, { kind: "map", declaration: "type ifname : verdict;", entries });
      this.objects.set(deniedCounter(direction), { kind: "counter", declaration: "", entries: [] });
      // An accept ends only its own base chain, so a packet between two local pods must pass both.
      this.#hook(`forward_${direction}`, "forward", [dispatch(direction)]);
    }
    this.#noteDenials();
    // There is no output hook: what the node itself sends, such as the kubelet's probes, always passes.
    this.#hook("input_egress", "input", [...LINK_UPKEEP, dispatch("egress")]);
  }

  /** A full set ends only the rule that would add to it, so the packet is dropped all the same. */
  #noteDenials(): void {
    const note = (family: Family, port: string): string =>
      `update @${denialSet(family)} { ${IP[family]} saddr . ${IP[family]} daddr . meta l4proto . ${port} }`;
    for (const family of FAMILIES) {
      const type = `type ipv${family}_addr . ipv${family}_addr . inet_proto . inet_service;`;
      const declaration = `${type} flags dynamic, timeout; timeout ${DENIALS.seconds}s; size ${DENIALS.flows}; counter;`;
      this.objects.set(denialSet(family), { kind: "set", declaration, entries: [] });
    }
    this.#chain(DENIALS.chain, () =>
      FAMILIES.flatMap((family) => [
        `meta l4proto { ${WITH_PORTS.join(", ")} } ${note(family, "th dport")}`,
        `meta l4proto != { ${WITH_PORTS.join(", ")} } ${note(family, "0")}`,
      ]),
    );
  }

  #hook(name: string, hook: string, rules: readonly string[]): void {
    const declaration = `type filter hook ${hook} priority filter; policy accept;`;
    this.objects.set(name, { kind: "chain", declaration, entries: [RUNNING_FLOWS, ...rules] });
  }

  /** Its name outlasts any change of policy, so the interface is never missing from the map. */
  #interfaceChain({ veth, direction, grants }: Isolation): string {
    const hairpin = `${SIDES[direction].other} "${veth}" accept`;
    const list = remember(this.#lists[direction], grants, () => this.#listChain(direction, grants));
    return this.#chain(`${direction}_${veth}`, () => [hairpin, `goto ${list}`]);
  }

  #listChain(direction: Direction, grants: readonly Grant[]): string {
    return this.#chain(`grants_${digest(direction, ...grants.map(({ id }) => id))}`, () => [
      ...grants.map((grant) => `jump ${this.#grantChain(direction, grant)}`),
      `jump ${DENIALS.chain}`,
      `counter name ${deniedCounter(direction)} drop`,
    ]);
  }

  #grantChain(direction: Direction, { id, allowances }: Grant): string {
    return this.#chain(`grant_${id}`, () => allowances.flatMap((it) => this.#rules(direction, it)));
  }

  #chain(name: string, rules: () => string[]): string {
    remember(this.objects, name, (): NftObject => ({ kind: "chain", declaration: "", entries: rules() }));
    return name;
  }

  #rules(direction: Direction, { peers, listeners, protocol, ports }: Allowance): string[] {
    // `th` reads the port of any transport, so SCTP needs nothing of the kernel.
    const service = ports ? [`meta l4proto ${protocol} th dport ${portList(ports)}`] : [];
    const conditions = [
      ...(peers ? [{ field: SIDES[direction].peer, set: peers }] : []),
      ...(listeners ? [{ field: "daddr", set: listeners }] : []),
    ];
    if (conditions.length === 0) return [[...service, "accept"].join(" ")];
    return FAMILIES.filter((family) => conditions.every(({ set }) => set.ranges[family].length > 0)).map(
      (family) => {
        const matches = conditions.map(
          ({ field, set }) => `${IP[family]} ${field} ${this.#operand(set, family)}`,
        );
        return [...service, ...matches, "accept"].join(" ");
      },
    );
  }

  /** The time to load a table grows with the square of its sets, so a lone range goes into the rule. */
  #operand({ id, ranges }: AddressSet, family: Family): string {
    const format = (range: Range): string => formatRange(range, (it) => formatAddress(it, family));
    if (ranges[family].length === 1) return ranges[family].map(format).join();
    const name = `ipv${family}_${id}`;
    const declaration = `type ipv${family}_addr; flags interval;`;
    remember(
      this.objects,
      name,
      (): NftObject => ({ kind: "set", declaration, entries: ranges[family].map(format) }),
    );
    return `@${name}`;
  }
}

function dispatch(direction: Direction): string {
  return `${SIDES[direction].own} vmap @${direction}`;
}

function portList(ports: readonly Range[]): string {
  const list = ports.map((range) => formatRange(range, String)).join(", ");
  return ports.length === 1 ? list : `{ ${list} }`;
}

function formatRange([first, last]: Range, format: (value: bigint) => string): string {
  return first === last ? format(first) : `${format(first)}-${format(last)}`;
}

/** The family is given, because an IPv6 range may end on an address that looks IPv4-mapped. */
function formatAddress(address: bigint, family: Family): string {
  if (family === 4) return [24n, 16n, 8n, 0n].map((shift) => (address >> shift) & 0xffn).join(".");
  return address
    .toString(16)
    .padStart(32, "0")
    .replaceAll(/(.{4})(?!$)/g, "$1:");
}
