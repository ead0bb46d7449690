/**
 * Every packet meets these chains of the policy table. A flow is judged once for each generation of the rules, at
 * its next packet in either direction, and its conntrack entry then gets that generation as its mark.
 *
 * Both ends' policies and the marking are under one base chain. nftables picks the version of the rules as a packet
 * enters a base chain, so with two, a flow could pass the old rules and be marked with the new generation.
 */
import { ADMITTED_MARK, FLOW_MARKS, PENDING_MARKS } from "../../../link/datapath/maps/marks.ts";
import { FAMILIES, type Family } from "../../../link/wire/ip/address.ts";
import { IP, OURS } from "../../nft/syntax.ts";
import type { Layout, NftObject } from "./script.ts";

export const GIVE_ADMISSION: string = `meta mark set meta mark | ${ADMITTED_MARK}`;
export const WITHDRAW_ADMISSION: string = `meta mark set meta mark & ${allBut(ADMITTED_MARK)}`;

/** MLD reports, and the Router Solicitations and neighbor discovery of RFC 4861, which no router forwards. */
const LINK_UPKEEP = [
  "ip6 daddr ff02::/16 icmpv6 type { 131, 132, 143 } accept",
  "ip6 hoplimit 255 icmpv6 type { 133, 135, 136 } accept",
  "ip6 daddr { ff02::1:2, fe80::1 } udp dport 547 accept",
];

/** It holds the addresses of the node's isolated pods. */
export function isolatedSet(family: Family): string {
  return `isolated_ipv${family}`;
}

/**
 * The rules of a pod are in the kernel before it has come up or taken its claim. Until then its addresses lead to the
 * link's device, so a flow that passes has not met the pod's policies, and must not count as judged.
 */
const ADMIT_UNMARKED = FAMILIES.flatMap((family) => [
  `oifname "aerolink*" ${IP[family]} daddr @${isolatedSet(family)} goto admit`,
  `iifname "aerolink*" ${IP[family]} saddr @${isolatedSet(family)} goto admit`,
]);

/** Where Linux's ephemeral ports begin. */
const FIRST_CLIENT_PORT = 32_768;

/**
 * Conntrack takes up a connection that it has lost from its next packet, and takes the sender for its client. A
 * server that spoke first would thus revive a denied connection. So what looks like a server's packet waits.
 */
const AWAIT_CLIENT = FAMILIES.flatMap((family) =>
  ["saddr", "daddr"].map(
    (end) =>
      `ct state new tcp flags & syn == 0 tcp sport < ${FIRST_CLIENT_PORT} tcp dport >= ${FIRST_CLIENT_PORT} ` +
      `${IP[family]} ${end} @${isolatedSet(family)} drop`,
  ),
);

/** They need the maps `ingress` and `egress`, each `isolatedSet`, and the chains of `generationChains`. */
export function hookChains(): Layout {
  const { unjudged, untranslated, mask } = PENDING_MARKS;
  return new Map([
    hook("prerouting", -450, [`meta mark & ${mask} == ${unjudged} meta mark set ${untranslated}`]),
    // Not the forward hook, which IPVS skips. What the node itself sends, such as the kubelet's probes, always passes.
    hook("postrouting", 90, [
      `iifname != ${OURS} oifname != ${OURS} accept`,
      "meta iif 0 accept",
      "jump admit_judged",
      ...AWAIT_CLIENT,
      "ct direction reply goto judge_reply",
      "iifname vmap @egress",
      "oifname vmap @ingress",
      "goto note_judged",
    ]),
    chain("judge_reply", ["oifname vmap @egress", "iifname vmap @ingress", "goto note_judged"]),
    // After IPVS, at 99, has taken what is for a Service. A reply is to a flow that the node began.
    hook("input", 110, [
      `iifname != ${OURS} accept`,
      "ct direction reply accept",
      "jump admit_judged",
      ...LINK_UPKEEP,
      "iifname vmap @egress",
      "goto note_judged",
    ]),
    chain("admit", [`oifname ${OURS} ${GIVE_ADMISSION} accept`, `${WITHDRAW_ADMISSION} accept`]),
  ]);
}

/** The conntrack mark of a flow that this generation of the rules has admitted. */
export function judgedMark(generation: number): number {
  return generation * 2 ** FLOW_MARKS.generationShift + FLOW_MARKS.ours;
}

/** They need each `isolatedSet`. */
export function generationChains(generation: number): Layout {
  const { ours, oursMask, fast } = FLOW_MARKS;
  const judged = judgedMark(generation);
  return new Map([
    chain("admit_judged", [
      `ct mark & ${allBut(fast)} == ${judged} goto admit`,
      // A flow that others have marked is judged at every packet, but an ICMP error about it has no ports to judge.
      `ct state related ct mark != 0 ct mark & ${oursMask} != ${ours} goto admit`,
      // A conntrack helper, such as FTP's, has seen an admitted flow ask for this one.
      "ct status expected goto admit",
    ]),
    chain("note_judged", [
      // An ICMP error shares its flow's entry, but may come by an interface whose policy says nothing of that flow.
      "ct state related goto admit",
      ...ADMIT_UNMARKED,
      `ct mark 0 ct mark set ${ours}`,
      `ct mark & ${oursMask} == ${ours} ct mark set ct mark & ${fast} | ${judged}`,
      "goto admit",
    ]),
  ]);
}

function hook(name: string, priority: number, rules: readonly string[]): [string, NftObject] {
  const declaration = `type filter hook ${name} priority ${priority}; policy accept;`;
  return [name, { kind: "chain", declaration, entries: rules }];
}

function chain(name: string, rules: readonly string[]): [string, NftObject] {
  return [name, { kind: "chain", declaration: "", entries: rules }];
}

function allBut(bits: number): number {
  return ~bits >>> 0;
}
