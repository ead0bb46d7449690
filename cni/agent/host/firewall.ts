/** Keeps the agent's nftables table in place, and a way through iptables' FORWARD chain. */
import { execFile } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { nftablesGeneration } from "../../../link/datapath/netlink/nftables.ts";
import { INTERFACE_PREFIX } from "../../protocol/names.ts";
import { settleAll } from "../routine.ts";
import { DROP_COUNTER, type LinkRules, renderRuleset, TABLE } from "./ruleset.ts";

const COMMAND_TIMEOUT_MS = 15_000;
const MAX_OUTPUT_BYTES = 4 << 20;
const LOCK_WAIT_SECONDS = "5";

const IPTABLES = [
  { nft: "iptables-nft", legacy: "iptables-legacy", legacyTables: "/proc/self/net/ip_tables_names" },
  { nft: "ip6tables-nft", legacy: "ip6tables-legacy", legacyTables: "/proc/self/net/ip6_tables_names" },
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
  async repair(links: readonly LinkRules[]): Promise<number> {
    const script = renderRuleset(links);
    const generation = nftablesGeneration();
    const touched = generation === undefined || generation !== this.#checkedGeneration;
    const suspect = touched || script !== this.#applied?.script;
    // Running the legacy programs would create their tables, so they run only where those exist.
    const programs = IPTABLES.flatMap(({ nft, legacy, legacyTables }) => [
      ...(suspect ? [nft] : []),
      ...(existsSync(legacyTables) && /^filter$/m.test(readFileSync(legacyTables, "utf8")) ? [legacy] : []),
    ]);
    const repairs = programs.map((program) => repairForwardChain(program, links.length > 0));
    if (suspect) repairs.push(this.#repairTable(script));
    await settleAll(repairs);
    this.#checkedGeneration = generation;
    return (await Promise.all(repairs)).filter(Boolean).length;
  }

  /** Translated packets dropped for having a link's port as their source, since the table was last written. */
  async borrowedPortDrops(): Promise<number> {
    const listing = await run("nft", [`list counter ${TABLE} ${DROP_COUNTER}`]).catch(() => "");
    return Number(/packets (\d+)/.exec(listing)?.[1] ?? 0);
  }

  async #repairTable(script: string): Promise<boolean> {
    if (script === this.#applied?.script && (await listTable()) === this.#applied.listing) return false;
    await run("nft", ["--file", "-"], script);
    this.#applied = { script, listing: await listTable() };
    return true;
  }
}

/** Nothing if there is no such table. */
function listTable(): Promise<string | undefined> {
  return run("nft", ["--stateless", `list table ${TABLE}`]).catch(() => undefined);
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

function run(program: string, args: readonly string[], input?: string): Promise<string> {
  const { promise, resolve, reject } = Promise.withResolvers<string>();
  const limits = { timeout: COMMAND_TIMEOUT_MS, maxBuffer: MAX_OUTPUT_BYTES };
  const child = execFile(program, args, limits, (error, stdout, stderr) => {
    if (error) reject(new Error(`${program} ${args.join(" ")} failed: ${stderr.trim() || error.message}`));
    else resolve(stdout);
  });
  // A program that exits unread breaks the pipe, and its exit status says why.
  child.stdin?.on("error", () => {}).end(input);
  return promise;
}
