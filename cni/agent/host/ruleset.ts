/** The agent's nftables table, as text. Only numbers, addresses and our own interface names go into it. */
import { MAX_PORT, PORTS_PER_LINK } from "../../../api/names.ts";
import { FAMILIES, type Family, familyOf, formatPrefix, type Prefix } from "../../../link/wire/address.ts";
import { INTERFACE_PREFIX } from "../../protocol/names.ts";

export interface LinkRules {
  /** The first of the link's block. */
  readonly port: number;
  readonly servicePrefixes: readonly Prefix[];
  /** What the node itself holds on the link. */
  readonly own: readonly Prefix[];
  /** Unset until the link's station runs. */
  readonly device?: string;
}

export const TABLE = "inet aerolink";
export const DROP_COUNTER = "borrowed_port";
const FIRST_UNPRIVILEGED_PORT = 1024;
const OURS = `"${INTERFACE_PREFIX}*"`;
const IP = { 4: "ip", 6: "ip6" } as const;

/** A script for `nft -f` that replaces the table in one transaction. With no links it removes it. */
export function renderRuleset(links: readonly LinkRules[]): string {
  const removal = `table ${TABLE}\ndelete table ${TABLE}\n`;
  if (links.length === 0) return removal;
  const service = links.flatMap((link) => link.servicePrefixes);
  const blocks = links.map(({ port }) => `${port}-${port + PORTS_PER_LINK - 1}`);
  const [low, high] = widestFreeRange(links.map(({ port }) => port));
  const outward = FAMILIES.map((family) => {
    const ip = IP[family];
    return `oifname != ${OURS} ${ip} saddr @service${family} ${ip} daddr != @service${family} goto translate`;
  });
  const objects = [
    block(`counter ${DROP_COUNTER}`, []),
    ...FAMILIES.map((family) => set(`service${family}`, `ipv${family}_addr`, cidrs(service, family))),
    set("link_ports", "inet_service", blocks),
    // Peers take the node's address with a link's port for one of its roles, so no pod may get that port.
    block("chain translate", [`meta l4proto udp masquerade to :${low}-${high}`, "masquerade"]),
    // After kube-proxy and portmap, so that what they translate stays theirs.
    block("chain postrouting", [
      "type nat hook postrouting priority 110; policy accept;",
      ...links.flatMap(inward),
      ...outward,
    ]),
    // What others translate, and replies from a hostPort or NodePort, can still land on such a port.
    block("chain guard", [
      "type filter hook postrouting priority 120; policy accept;",
      `udp sport @link_ports oifname != ${OURS} ct status snat,dnat counter name ${DROP_COUNTER} drop`,
    ]),
  ];
  return `${removal}${block(`table ${TABLE}`, objects)}\n`;
}

/**
 * The link takes from this node only sources that were delegated to it. The dispatcher has checked the
 * source of all that comes from a veth, so no rule lists pods, and an ADD need not touch the table.
 */
function inward({ device, servicePrefixes, own }: LinkRules): string[] {
  if (device === undefined) return [];
  const leaving = `oifname "${device}"`;
  const fromPod = `iifname ${OURS} iifname != "aerolink*"`;
  const accept = (match: string, prefixes: readonly Prefix[]): string[] =>
    prefixes.map((it) => `${match} ${IP[familyOf(it.address)]} saddr ${formatPrefix(it)} accept`);
  return [
    ...accept(`${leaving} ${fromPod}`, servicePrefixes),
    ...accept(leaving, own),
    `${leaving} goto translate`,
  ];
}

/** The longest run of unprivileged ports that touches none of the blocks that start at `firstPorts`. */
export function widestFreeRange(firstPorts: readonly number[]): [low: number, high: number] {
  let widest: [number, number] = [0, -1];
  let low = FIRST_UNPRIVILEGED_PORT;
  for (const next of [...firstPorts.toSorted((a, b) => a - b), MAX_PORT + 1]) {
    if (next - 1 - low > widest[1] - widest[0]) widest = [low, next - 1];
    low = Math.max(low, next + PORTS_PER_LINK);
  }
  return widest;
}

function cidrs(prefixes: readonly Prefix[], family: Family): string[] {
  return prefixes.filter(({ address }) => familyOf(address) === family).map(formatPrefix);
}

function set(name: string, type: string, elements: readonly string[]): string {
  const listed = elements.length > 0 ? [`elements = { ${elements.join(", ")} }`] : [];
  return block(`set ${name}`, [`type ${type}`, "flags interval", "auto-merge", ...listed]);
}

function block(head: string, lines: readonly string[]): string {
  return [`${head} {`, ...lines.map((line) => line.replaceAll(/^/gm, "  ")), "}"].join("\n");
}
