/**
 * These functions read and edit other programs' filter tables in nftables, which include those of iptables-nft and
 * so of ufw and Docker.
 */
import {
  deleteRule,
  insertRule,
  listFilterChains,
  listRules,
  listTables,
  type NftTable,
} from "../../../link/datapath/netlink/netfilter/nftables-rules.ts";
import { type FilterTable, planEdits, type Rule } from "./chains.ts";
import { buildRule, describeRule } from "./nft-expressions.ts";
import type { Openings } from "./openings.ts";

export interface NftFilterTable extends FilterTable<Rule & { readonly handle: bigint }>, NftTable {}

/**
 * Ours and kube-proxy's deny nothing by default, and can be long. firewalld has the last while it reloads
 * or is in panic mode, when it means to stop everything.
 */
const LEFT_ALONE = /^(aerolink(_\w+)?|kube-proxy|firewalld_policy_drop)$/;

/** The tables that filter at the input or forward hook. */
export async function readNftTables(): Promise<NftFilterTable[]> {
  const chains = await listFilterChains();
  return listTables().flatMap((table) => {
    const { family, name, dormant } = table;
    const baseChains = chains.filter((it) => it.table.family === family && it.table.name === name);
    if (dormant || baseChains.length === 0 || LEFT_ALONE.test(name)) return [];
    const described = listRules(table).map((it) => ({
      ...describeRule(it),
      chain: it.chain,
      handle: it.handle,
    }));
    const rules = Map.groupBy(described, ({ chain }) => chain);
    return { ...table, title: `${family} ${name}`, baseChains, rules };
  });
}

/** Returns how many chains it changed. New rules go in before the old ones go out, so pods see no gap. */
export function openNftTable(table: NftFilterTable, openings: Openings): number {
  const forIptables = table.family !== "inet" && table.baseChains.some(({ name }) => name === "INPUT");
  const edits = planEdits(table, openings);
  for (const { chain, before, add } of edits)
    for (const opening of add) insertRule(table, chain, before?.handle, buildRule(opening, forIptables));
  for (const { chain, remove } of edits) for (const { handle } of remove) deleteRule(table, chain, handle);
  return edits.length;
}
