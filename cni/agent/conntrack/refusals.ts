/**
 * This nftables table refuses the new flows of pods that have used up their share of conntrack. It exists only
 * while there are any.
 */
import { deleteTable } from "../../../link/datapath/netlink/netfilter/nftables.ts";
import { familyOf, formatPrefix, type Prefix } from "../../../link/wire/ip/address.ts";
import { applyScript } from "../../nft/command.ts";
import { baseChain, block, perFamily, tableRemoval } from "../../nft/syntax.ts";

export const REFUSALS_TABLE = "aerolink_conntrack";
/** A refusal lapses unless it is written again, so that an agent that has stopped locks no pod out for good. */
export const REFUSAL_SECONDS = 60;
const CHAIN = "refuse";

/** The prefixes must not overlap. */
export async function refuseNewFlows(sources: readonly Prefix[]): Promise<void> {
  if (sources.length === 0) return deleteTable(REFUSALS_TABLE);
  const sets = perFamily((_, family) => {
    const elements = sources.filter(({ address }) => familyOf(address) === family).map(formatPrefix);
    return block(`set sources${family}`, [
      `type ipv${family}_addr`,
      "flags interval, timeout",
      `timeout ${REFUSAL_SECONDS}s`,
      ...(elements.length > 0 ? [`elements = { ${elements.join(", ")} }`] : []),
    ]);
  });
  const objects = [
    ...sets,
    block(`chain ${CHAIN}`, ["meta l4proto tcp reject with tcp reset", "reject with icmpx admin-prohibited"]),
    // Just after conntrack. Only a flow's first packet has an unconfirmed entry, which goes when the packet does.
    ...baseChain(
      "prerouting",
      "filter hook prerouting priority -190",
      perFamily((ip, family) => `ct status & confirmed == 0 ${ip} saddr @sources${family} goto ${CHAIN}`),
    ),
  ];
  const table = block(`table inet ${REFUSALS_TABLE}`, objects);
  await applyScript(REFUSALS_TABLE, CHAIN, `${tableRemoval(REFUSALS_TABLE)}${table}\n`);
}
