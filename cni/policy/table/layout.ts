/**
 * A layout holds the compiler's output as the chains, sets and maps of an nftables table. A packet whose flow is
 * yet to be judged goes from a hook, by its veth's name, to that interface's chain, then to the list of its grants,
 * and through one chain for each of them. A grant that allows it sets the mark that admits it. If none has, the
 * list drops it.
 */
import { ADMITTED_MARK } from "../../../link/datapath/maps/marks.ts";
import { addressBytes, FAMILIES, type Family } from "../../../link/wire/ip/address.ts";
import { WITH_PORTS } from "../../../link/wire/ip/transport.ts";
import { IP } from "../../nft/syntax.ts";
import { digest } from "../../protocol/names.ts";
import { remember } from "../compiler/directory.ts";
import { spanOf, unite } from "../compiler/ranges.ts";
import {
  type AddressSet,
  type Allowance,
  DIRECTIONS,
  type Direction,
  type Grant,
  type Isolation,
  type Range,
} from "../model.ts";
import { GIVE_ADMISSION, hookChains, isolatedSet, WITHDRAW_ADMISSION } from "./hooks.ts";
import type { Layout, NftObject } from "./script.ts";

/**
 * Where a rule finds a flow's two ends and its server's port. Conntrack has them for a packet of either direction, and
 * after any translation, so a reply is judged as its flow's first packet was. Any other packet is judged by itself.
 */
const VIEWS: readonly View[] = [
  {
    conditions: [],
    client: (ip) => `ct original ${ip} saddr`,
    server: (ip) => `ct reply ${ip} saddr`,
    port: "ct reply proto-src",
  },
  {
    conditions: ["ct state invalid,untracked"],
    client: (ip) => `${ip} saddr`,
    server: (ip) => `${ip} daddr`,
    port: "th dport",
  },
];

interface View {
  readonly conditions: readonly string[];
  client(ip: string): string;
  server(ip: string): string;
  readonly port: string;
}

const PEER_END = { ingress: "client", egress: "server" } as const;
const UNLESS_GRANTED = `meta mark & ${ADMITTED_MARK} == 0`;

export const DENIALS = { chain: "note_denial", seconds: 5, flows: 1024 } as const;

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
        .map((it) => `"${it.veth}" : jump ${this.#interfaceChain(it)}`);
      this.objects.set(direction, { kind: "map", declaration: "type ifname : verdict;", entries });
      this.objects.set(deniedCounter(direction), { kind: "counter", declaration: "", entries: [] });
    }
    const isolated = unite(isolations.flatMap(({ prefixes }) => prefixes.map(spanOf)));
    for (const family of FAMILIES)
      this.objects.set(isolatedSet(family), addressSet(isolated[family], family));
    this.#noteDenials();
    for (const [name, chain] of hookChains()) this.objects.set(name, chain);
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

  /** Its name outlasts any change of policy, so the interface is never missing from the map. */
  #interfaceChain({ veth, direction, grants }: Isolation): string {
    const hairpin = `iifname "${veth}" oifname "${veth}" return`;
    const list = remember(this.#lists[direction], grants, () => this.#listChain(direction, grants));
    return this.#chain(`${direction}_${veth}`, () => [hairpin, `goto ${list}`]);
  }

  #listChain(direction: Direction, grants: readonly Grant[]): string {
    return this.#chain(`grants_${digest(direction, ...grants.map(({ id }) => id))}`, () => [
      WITHDRAW_ADMISSION,
      ...grants.map((grant) => `${UNLESS_GRANTED} jump ${this.#grantChain(direction, grant)}`),
      `meta mark & ${ADMITTED_MARK} != 0 return`,
      `jump ${DENIALS.chain}`,
      `counter name ${deniedCounter(direction)} drop`,
    ]);
  }

  #grantChain(direction: Direction, { id, allowances }: Grant): string {
    return this.#chain(`grant_${id}`, () =>
      VIEWS.flatMap((view) => allowances.flatMap((it) => this.#rules(direction, it, view))),
    );
  }

  #chain(name: string, rules: () => string[]): string {
    remember(this.objects, name, (): NftObject => ({ kind: "chain", declaration: "", entries: rules() }));
    return name;
  }

  #rules(direction: Direction, { peers, listeners, protocol, ports }: Allowance, view: View): string[] {
    const service = ports ? [`meta l4proto ${protocol} ${view.port} ${portList(ports)}`] : [];
    const rule = (...matches: string[]): string =>
      [...view.conditions, ...service, ...matches, GIVE_ADMISSION, "return"].join(" ");
    const ends = [
      ...(peers ? [{ field: view[PEER_END[direction]], set: peers }] : []),
      ...(listeners ? [{ field: view.server, set: listeners }] : []),
    ];
    if (ends.length === 0) return [rule()];
    return FAMILIES.filter((family) => ends.every(({ set }) => set.ranges[family].length > 0)).map((family) =>
      rule(...ends.map(({ field, set }) => `${field(IP[family])} ${this.#operand(set, family)}`)),
    );
  }

  /** The time to load a table grows with the square of its sets, so a lone range goes into the rule. */
  #operand({ id, ranges }: AddressSet, family: Family): string {
    if (ranges[family].length === 1) return formatAddresses(ranges[family], family).join();
    const name = `ipv${family}_${id}`;
    remember(this.objects, name, () => addressSet(ranges[family], family));
    return `@${name}`;
  }
}

function addressSet(ranges: readonly Range[], family: Family): NftObject {
  const declaration = `type ipv${family}_addr; flags interval;`;
  const firstKey = ranges[0] && addressBytes(ranges[0][0], family);
  return { kind: "set", declaration, entries: formatAddresses(ranges, family), firstKey };
}

function formatAddresses(ranges: readonly Range[], family: Family): string[] {
  return ranges.map((range) => formatRange(range, (it) => formatAddress(it, family)));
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
