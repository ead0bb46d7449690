/** Keeps the agent's nftables table in place, and a way through iptables' FORWARD chain. */
import { existsSync, readFileSync } from "node:fs";
import { deleteTable, nftablesGeneration, readCounter } from "../../../link/datapath/netlink/nftables.ts";
import { INTERFACE_PREFIX } from "../../protocol/names.ts";
import { settleAll } from "../routine.ts";
import { applyScript, listTable } from "./nft.ts";
import { COUNTERS, type Ruleset, renderRuleset, TABLE_NAME, TRANSLATE_CHAIN } from "./ruleset.ts";
import { run } from "./run.ts";
import { deleteStaleFlows } from "./stale-flows.ts";

const LOCK_WAIT_SECONDS = "5";

const NFT_PROGRAMS = ["iptables-nft", "ip6tables-nft"];
const LEGACY_PROGRAMS = [
  { program: "iptables-legacy", tables: "/proc/self/net/ip_tables_names" },
  { program: "ip6tables-legacy", tables: "/proc/self/net/ip6_tables_names" },
];

/** As `iptables -S` prints them. */
const FORWARD_RULES = ["-i", "-o"].map(
  (direction) => `FORWARD ${direction} ${INTERFACE_PREFIX}+ -m comment --comment aerolink -j ACCEPT`,
);

export class Firewall {
  /** The script last applied, and how the table then read. */
  #applied: { script: string; listing: string | undefined } | undefined;
  /** The kernel's count of changes to nftables when all was last found right. */
  #checkedGeneration: number | undefined;

  /** Returns how many things it changed. While nobody touches nftables it starts no program. */
  async repair(ruleset: Ruleset): Promise<number> {
    const script = renderRuleset(ruleset);
    const generation = nftablesGeneration();
    const touched = generation === undefined || generation !== this.#checkedGeneration;
    const suspect = touched || script !== this.#applied?.script;
    const programs = [...(suspect ? NFT_PROGRAMS : []), ...legacyPrograms()];
    const repairs = programs.map((program) => repairForwardChain(program, ruleset.links.length > 0));
    if (suspect) repairs.push(this.#repairTable(script, ruleset));
    await settleAll(repairs);
    this.#checkedGeneration = generation;
    return (await Promise.all(repairs)).filter(Boolean).length;
  }

  /** Packets that one of the table's rules has dropped since the table was last written. */
  drops(counter: keyof typeof COUNTERS): number {
    return readCounter(TABLE_NAME, COUNTERS[counter]) ?? 0;
  }

  async #repairTable(script: string, ruleset: Ruleset): Promise<boolean> {
    if (script === this.#applied?.script && (await listTable(TABLE_NAME)) === this.#applied.listing)
      return false;
    const before = nftablesGeneration();
    if (script) await applyScript(TABLE_NAME, TRANSLATE_CHAIN, script);
    else deleteTable(TABLE_NAME);
    const listing = await listTable(TABLE_NAME);
    // Had anyone else made a change meanwhile, the listing might show their damage as the right state.
    const undisturbed = before === undefined || (nftablesGeneration() ?? before) <= before + 1;
    await deleteStaleFlows(ruleset);
    this.#applied = undisturbed ? { script, listing } : undefined;
    return true;
  }
}

export function removeForwardRules(): Promise<void> {
  return settleAll(
    [...NFT_PROGRAMS, ...legacyPrograms()].map((program) => repairForwardChain(program, false)),
  );
}

/** Running one would create its table, so these are the ones whose table exists. */
export function legacyPrograms(): string[] {
  return LEGACY_PROGRAMS.filter(
    ({ tables }) => existsSync(tables) && /^filter$/m.test(readFileSync(tables, "utf8")),
  ).map(({ program }) => program);
}

/**
 * An accept in our own table cannot undo another table's drop, so a FORWARD policy of DROP, as Docker
 * sets, needs rules in that very chain. They go last, so that the administrator's own rules still apply.
 */
async function repairForwardChain(program: string, joined: boolean): Promise<boolean> {
  const iptables = (command: string): Promise<string> =>
    run(program, ["-w", LOCK_WAIT_SECONDS, ...command.split(" ")]);
  const lines = (await iptables("-S FORWARD")).split("\n");
  const needed = joined && lines.includes("-P FORWARD DROP");
  const wrong = FORWARD_RULES.filter((rule) => lines.includes(`-A ${rule}`) !== needed);
  for (const rule of wrong) await iptables(`${needed ? "-A" : "-D"} ${rule}`);
  return wrong.length > 0;
}
