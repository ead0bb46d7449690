/**
 * This file renders the agent's main nftables table, which masquerades pods' traffic and keeps pods from passing
 * for their node. Only numbers, addresses and our own interface names go into it.
 */
import { linkPorts, MAX_PORT, PORTS_PER_LINK } from "../../../../api/names.ts";
import { TUNNEL_DEVICE_STEM } from "../../../../link/datapath/devices/tunnel-device.ts";
import { ENTROPY } from "../../../../link/encap/outer.ts";
import { type ListenerKey, parseListenerKey } from "../../../../link/wire/encap/config.ts";
import {
  type Address,
  covers,
  familyOf,
  formatPrefix,
  type Prefix,
  parsePrefix,
} from "../../../../link/wire/ip/address.ts";
import { wireGuardPorts } from "../../../../link/wire/wireguard-addressing.ts";
import {
  addressSets,
  baseChain,
  block,
  FROM_POD,
  IP,
  OURS,
  perFamily,
  set,
  tableRemoval,
} from "../../../nft/syntax.ts";
import { followsRouters, type Outside, takesDetour } from "../../links/outside.ts";
import { DETOUR_MARK } from "../routing/detour.ts";
import { flowChains } from "./flow-rules.ts";
import { KEEP_SOURCE } from "./keep-source.ts";

export interface LinkRules {
  /** The first of the link's block. */
  readonly port: number;
  readonly servicePrefixes: readonly Prefix[];
  /** What the node itself holds on the link. */
  readonly own: readonly Prefix[];
  /** Unset until the link's Client runs. */
  readonly device?: string;
  readonly outside?: Outside;
  readonly encrypted?: boolean;
  readonly listeners?: readonly ListenerKey[];
  /** The IDs of its underlays. */
  readonly underlays?: readonly number[];
  /** Every address of its Relays' nodes that the link lists. */
  readonly relays?: readonly Address[];
  /** Such as `tcp/179`: where its routers and DHCPv6 servers know a Relay or Server by its node's address. */
  readonly guardedPorts?: readonly string[];
}

interface PortRange {
  readonly first: number;
  readonly count: number;
}

export interface Ruleset {
  /** Those that the node is on. */
  readonly links: readonly LinkRules[];
  /** Of every link of the cluster. */
  readonly allPrefixes: readonly Prefix[];
  /** Every node's underlay addresses, if some link has an `outside`. */
  readonly nodes: readonly Address[];
  /** False beside another pod network. */
  readonly primary: boolean;
  /** Whether Services see the calling pod where kube-proxy would masquerade it. */
  readonly keepSource?: boolean;
}

export const TABLE_NAME = "aerolink";
/** The table always has this chain. */
export const TRANSLATE_CHAIN = "translate";
export const COUNTERS = {
  borrowedPort: "borrowed_port",
  crossLink: "cross_link",
  offLink: "off_link",
  unencrypted: "unencrypted",
} as const;
const FIRST_UNPRIVILEGED_PORT = 1024;
const ENTROPY_RANGE: PortRange = { first: ENTROPY.first, count: ENTROPY.mask + 1 };
/** No router forwards these (RFC 3927 §7), so they mean something only on the pod's own node. */
const IPV4_LINK_LOCAL = parsePrefix("169.254.0.0/16");

/**
 * A pod offers a TCP segment size that fits its own MTU. Where the node's uplink is smaller, such segments can
 * vanish on their way in with no ICMP error. These rules lower the size to what the node's routes to both ends carry.
 */
const CLAMP_MSS = ["iifname", "oifname"].map(
  (side) => `tcp flags & (syn | rst) == syn ${side} ${OURS} tcp option maxseg size set rt mtu`,
);

/** A script for `nft -f` that replaces the table in one transaction. With no links there is to be no table, and it is empty. */
export function renderRuleset(ruleset: Ruleset): string {
  const { links, nodes } = ruleset;
  if (links.length === 0) return "";
  const service = [...ruleset.allPrefixes, ...links.flatMap((link) => link.servicePrefixes)];
  const ranges = links.flatMap(portRanges);
  const blocks = ranges.map(({ first, count }) => `${first}-${first + count - 1}`);
  const [low, high] = widestFreeRange(ranges);
  const guarded = [...new Set(links.flatMap(guardedDestinations))];
  const toVxlan = `udp dport { ${links.map(({ port }) => linkPorts(port).vxlan).join(", ")} }`;
  const belowEntropy = widestFreeRange([...ranges, ENTROPY_RANGE]).join("-");
  const objects = [
    ...Object.values(COUNTERS).map((name) => block(`counter ${name}`, [])),
    ...addressSets("service", service),
    // A node routes the service prefixes into the link, which takes no underlay address for a source.
    // So a node can answer a pod only if the pod's traffic is masqueraded.
    ...addressSets("always_masqueraded", [
      IPV4_LINK_LOCAL,
      ...nodes.map((address) => ({ address, length: 128 })),
    ]),
    ...links.flatMap(({ port, servicePrefixes, outside, relays = [] }) => [
      ...addressSets(
        `relays${port}_ipv`,
        relays.map((address) => ({ address, length: 128 })),
      ),
      ...addressSets(`link${port}_ipv`, servicePrefixes),
      ...(outside ? addressSets(`kept${port}_ipv`, outside.unmasqueraded) : []),
      ...(outside ? addressSets(`routed${port}_ipv`, outside.routed) : []),
      // Those who see the pods' addresses.
      ...(outside ? addressSets(`known${port}_ipv`, [...outside.unmasqueraded, ...outside.routed]) : []),
    ]),
    set("link_ports", "inet_service", blocks),

    ...flowChains(),
    // Before conntrack.
    ...baseChain("transit", "filter hook prerouting priority -300", [
      ...links.flatMap(offLink),
      ...links.flatMap(transit),
    ]),
    // After kube-proxy and portmap have chosen the destination, and before routing.
    ...baseChain("prerouting", "filter hook prerouting priority -90", [
      ...links.flatMap((link) => isolation(link, service)),
      ...links.flatMap((link) => guardRelays(link, `iifname ${OURS}`)),
      ...links.flatMap(detour),
    ]),
    ...baseChain("clamp_mss", "filter hook forward priority -150", CLAMP_MSS),
    // Peers take the node's address with a link's port for one of its roles, so no pod may get that port.
    block(`chain ${TRANSLATE_CHAIN}`, [
      `${toVxlan} masquerade to :${belowEntropy}`,
      `meta l4proto udp masquerade to :${low}-${high}`,
      "masquerade",
    ]),
    block("chain leaving", [
      "ct status dnat goto translate",
      ...perFamily((ip, family) => `${ip} daddr @always_masqueraded${family} goto translate`),
      ...links.flatMap(keepingSource),
      "goto translate",
    ]),
    // After kube-proxy and portmap, so that what they translate stays theirs.
    ...baseChain("postrouting", "nat hook postrouting priority 110", [
      ...links.flatMap(inward),
      // Any process of the node can bind a port of the entropy range.
      `${toVxlan} udp sport >= ${ENTROPY_RANGE.first} fib saddr type local snat to :${belowEntropy}`,
      ...perFamily(
        (ip, family) =>
          `oifname != ${OURS} ${ip} saddr @service${family} ${ip} daddr != @service${family} goto leaving`,
      ),
    ]),
    // A pod's macvlan guest that obeyed one would lose the pod, which it can reach only through the node.
    ...baseChain("output", "filter hook output priority 0", [`icmpv6 type nd-redirect oifname ${OURS} drop`]),
    ...(ruleset.keepSource ? KEEP_SOURCE : []),
    ...refusals(guarded, links),
    ...unmasqueraded(links),
    ...baseChain("guard", "filter hook postrouting priority 120", [
      guard(ruleset),
      guardVxlan(toVxlan),
      ...guarded.map(guardDestination),
      ...links.flatMap((link) => guardRelays(link, "ct status snat")),
      ...links.flatMap(containment),
    ]),
  ];
  return `${tableRemoval(TABLE_NAME)}${block(`table inet ${TABLE_NAME}`, objects)}\n`;
}

/**
 * The dispatcher takes a neighbor's packets that have no tunnel before they get here. Any other from one address of the
 * link to another is a stranger's, which the stack would forward to the pod.
 */
function offLink({ port }: LinkRules): string[] {
  const elsewhere = [OURS, '"lo"', `"${TUNNEL_DEVICE_STEM}*"`].map((name) => `iifname != ${name}`).join(" ");
  return perFamily((ip, family) => {
    const link = `@link${port}_ipv${family}`;
    return `${elsewhere} ${ip} saddr ${link} ${ip} daddr ${link} counter name ${COUNTERS.offLink} drop`;
  });
}

/**
 * What a Relay's node passes between the outside and other nodes' pods. The two directions of a flow
 * may cross different Relays, and kube-proxy drops what conntrack then calls invalid. Untracked
 * packets are also never masqueraded.
 */
function transit({ port, device, outside }: LinkRules): string[] {
  if (device === undefined || !outside?.gateway) return [];
  const inbound = perFamily((ip, family) => {
    const allowed = outside.viaRelays ? "" : ` ${ip} saddr @known${port}_ipv${family}`;
    const source = `${ip} saddr != @always_masqueraded${family} ${ip} saddr != @service${family}${allowed}`;
    return `${ip} daddr @link${port}_ipv${family} iifname != ${OURS} ${source} fib daddr oifname "${device}" notrack`;
  });
  const outbound = perFamily(
    (ip, family) => `iifname "${device}" ${ip} daddr != @service${family} fib daddr type != local notrack`,
  );
  return [...inbound, ...outbound];
}

/** The dispatcher keeps each packet on its own link. Only the host's stack could route between two. */
function isolation({ port, servicePrefixes }: LinkRules, service: readonly Prefix[]): string[] {
  if (service.every((prefix) => servicePrefixes.some((own) => covers(own, prefix)))) return [];
  return perFamily((ip, family) => {
    const link = `@link${port}_ipv${family}`;
    const elsewhere = `${ip} daddr != ${link} ${ip} daddr @service${family}`;
    return `iifname ${OURS} ${ip} saddr ${link} ${elsewhere} counter name ${COUNTERS.crossLink} drop`;
  });
}

function detour({ port, device, outside }: LinkRules): string[] {
  if (device === undefined || !(takesDetour(outside) || followsRouters(outside))) return [];
  // On a Relay's node, other nodes' pods' traffic comes out of the link's device.
  const arrival = outside?.gateway ? `iifname ${OURS}` : FROM_POD;
  return [
    // Also a flow that was masqueraded before the link changed its mode.
    "ct status snat,dnat accept",
    ...perFamily((ip, family) => {
      const others = [`service${family}`, `always_masqueraded${family}`, `kept${port}_ipv${family}`];
      const outward = `${others.map((name) => `${ip} daddr != @${name}`).join(" ")} fib daddr type != local`;
      const routed = outside?.viaRelays ? "" : ` ${ip} daddr @routed${port}_ipv${family}`;
      return `${arrival} ${ip} saddr @link${port}_ipv${family}${routed} ${outward} meta mark set meta mark | ${DETOUR_MARK}`;
    }),
  ];
}

/**
 * The kernel translates no packet that conntrack calls invalid, such as a late FIN, so it would leave with its
 * pod's address. kube-proxy drops them too, but not once conntrack is as lenient as we set it.
 */
function unmasqueraded(links: readonly LinkRules[]): string[] {
  const leaving = `ct state invalid iifname ${OURS} oifname != ${OURS}`;
  return [
    block("chain drop_unmasqueraded", [...links.flatMap(keepingSource), "drop"]),
    ...baseChain(
      "invalid",
      "filter hook forward priority 10",
      perFamily((ip, family) => `${leaving} ${ip} saddr @service${family} goto drop_unmasqueraded`),
    ),
  ];
}

function keepingSource({ port, outside }: LinkRules): string[] {
  if (!outside) return [];
  const everywhere = outside.viaRelays && outside.gateway;
  return perFamily((ip, family) => {
    const destination = everywhere
      ? ""
      : ` ${ip} daddr @${outside.gateway ? "known" : "kept"}${port}_ipv${family}`;
    return `${ip} saddr @link${port}_ipv${family}${destination} accept`;
  });
}

/**
 * The link takes from this node only sources that were delegated to it. The dispatcher has checked the
 * source of all that comes from a veth, so no rule lists pods, and an ADD need not touch the table.
 */
function inward({ device, servicePrefixes, own }: LinkRules): string[] {
  if (device === undefined) return [];
  const leaving = `oifname "${device}"`;
  const accept = (match: string, prefixes: readonly Prefix[]): string[] =>
    prefixes.map((it) => `${match} ${IP[familyOf(it.address)]} saddr ${formatPrefix(it)} accept`);
  return [
    ...accept(`${leaving} ${FROM_POD}`, servicePrefixes),
    ...accept(leaving, own),
    `${leaving} goto translate`,
  ];
}

/**
 * What others translate, and replies from a hostPort or NodePort, can still land on a link's port. Of
 * another pod network's traffic, only what a peer would take for a role's is ours to drop.
 */
function guard({ primary }: Ruleset): string {
  const ports = `udp sport @link_ports${primary ? "" : " udp dport @link_ports"}`;
  return `${ports} oifname != ${OURS} ct status snat,dnat counter name ${COUNTERS.borrowedPort} drop`;
}

/**
 * A neighbor takes VXLAN framing from this node's address only with a source port of the entropy range. Pods and
 * the node's processes are given lower ones, so they can still call that port on other machines. Only what other
 * software translates is dropped.
 */
function guardVxlan(toVxlan: string): string {
  const translated = `oifname != ${OURS} ct status snat,dnat`;
  return `${toVxlan} udp sport >= ${ENTROPY_RANGE.first} ${translated} counter name ${COUNTERS.borrowedPort} drop`;
}

/**
 * Matches for the ports and protocols at which a sender is known by its address alone. They name no destination
 * address, since a router answers its neighbor at any of its own.
 */
function guardedDestinations({ listeners = [], guardedPorts = [] }: LinkRules): string[] {
  const ports = guardedPorts.map((text) => {
    const [protocol, number] = text.split("/");
    return `${protocol === "tcp" ? "tcp" : "udp"} dport ${Number(number)}`;
  });
  return [...listeners.map(matchListener), ...ports];
}

/** Nothing that is translated to the node's address may go to a guarded destination. */
function guardDestination(match: string): string {
  return `${match} oifname != ${OURS} ct status snat counter name ${COUNTERS.borrowedPort} drop`;
}

/** Tells a pod of what `guardDestination` would drop. The kernel cannot reject a packet after it has translated it. */
function refusals(guarded: readonly string[], links: readonly LinkRules[]): string[] {
  if (guarded.length === 0) return [];
  const refuse = `counter name ${COUNTERS.borrowedPort} reject with icmpx admin-prohibited`;
  return [
    block("chain refuse_masqueraded", [...links.flatMap(keepingSource), refuse]),
    ...baseChain(
      "refuse",
      "filter hook forward priority 10",
      guarded.map(
        (match) => `${match} ${FROM_POD} oifname != ${OURS} ct direction original goto refuse_masqueraded`,
      ),
    ),
  ];
}

function matchListener(listener: ListenerKey): string {
  const { isUdp, number } = parseListenerKey(listener);
  return isUdp ? `udp dport ${number}` : `meta l4proto ${number}`;
}

/**
 * Only Servers have business at a Relay's BGP port. TLS refuses all others, but a session with a pod that has
 * yet to be upgraded has none.
 */
function guardRelays({ port }: LinkRules, origin: string): string[] {
  const drop = `counter name ${COUNTERS.borrowedPort} drop`;
  return perFamily(
    (ip, family) =>
      `tcp dport ${linkPorts(port).relay} ${ip} daddr @relays${port}_ipv${family} ${origin} ${drop}`,
  );
}

/** The link's block, and the WireGuard ports that its further underlays have outside the block. */
function portRanges({ port, encrypted, underlays = [] }: LinkRules): PortRange[] {
  const further = encrypted ? underlays.filter((id) => id > 0) : [];
  const wireGuard = further.map((id) => wireGuardPorts(linkPorts(port), id));
  // The status shows an ID whose ports do not exist until the operator has seen the change of encryption.
  return [
    { first: port, count: PORTS_PER_LINK },
    ...wireGuard.filter((it) => it.first + it.count - 1 <= MAX_PORT),
  ];
}

/** While a link's routes are missing, the node's default route would carry its packets off in the clear. */
function containment({ port, encrypted }: LinkRules): string[] {
  if (!encrypted) return [];
  const astray = `oifname != ${OURS} oifname != "lo"`;
  return perFamily(
    (ip, family) =>
      `${ip} daddr @link${port}_ipv${family} ${astray} counter name ${COUNTERS.unencrypted} drop`,
  );
}

/** The longest run of unprivileged ports that touches none of these ranges. */
export function widestFreeRange(taken: readonly PortRange[]): [low: number, high: number] {
  let widest: [number, number] = [0, -1];
  let low = FIRST_UNPRIVILEGED_PORT;
  for (const { first, count } of [
    ...taken.toSorted((a, b) => a.first - b.first),
    { first: MAX_PORT + 1, count: 0 },
  ]) {
    if (first - 1 - low > widest[1] - widest[0]) widest = [low, first - 1];
    low = Math.max(low, first + count);
  }
  return widest;
}
