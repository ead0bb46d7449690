/** These functions read and edit the filter tables of iptables-legacy, which only its own programs can do. */
import { existsSync, readFileSync } from "node:fs";
import { INTERFACE_PREFIX } from "../../protocol/names.ts";
import { run } from "../process/run.ts";
import { type BaseChain, type FilterTable, planEdits, type Rule } from "./chains.ts";
import { commentOf, formatPorts, type Opening, type Openings } from "./openings.ts";

interface LegacyRule extends Rule {
  readonly chain: string;
  /** As `iptables -S` prints them, after the chain's name. */
  readonly words: readonly string[];
}

/** Its title is the program's name. */
export type LegacyTable = FilterTable<LegacyRule>;

const LOCK_WAIT_SECONDS = "5";
const PROGRAMS = [
  { program: "iptables-legacy", tables: "/proc/self/net/ip_tables_names" },
  { program: "ip6tables-legacy", tables: "/proc/self/net/ip6_tables_names" },
];
const TARGETS: ReadonlyMap<string | undefined, Rule["action"]> = new Map([
  ["ACCEPT", "accept"],
  ["DROP", "drop"],
  ["REJECT", "reject"],
  ["RETURN", "return"],
  ["LOG", "log"],
  ["NFLOG", "log"],
]);
const BROAD_MATCH = /^(-p (tcp|udp)|-m (tcp|udp|limit)|--limit(-burst)? \S+)$/;

/** Running a program would create its table, so this reads only those that exist. */
export function readLegacyTables(): Promise<LegacyTable[]> {
  const present = PROGRAMS.filter(
    ({ tables }) => existsSync(tables) && /^filter$/m.test(readFileSync(tables, "utf8")),
  );
  return Promise.all(
    present.map(async ({ program }) => parseListing(program, await iptables(program, "-S"))),
  );
}

/** Returns how many chains it changed. */
export async function openLegacyTable(table: LegacyTable, openings: Openings): Promise<number> {
  const edits = planEdits(table, openings);
  for (const { chain, index, remove, add } of edits) {
    for (const { words } of remove) await iptables(table.title, "-D", chain, ...words);
    for (const [at, opening] of add.entries()) {
      const rule = [...matchOf(opening), "-m", "comment", "--comment", commentOf(opening), "-j", "ACCEPT"];
      await iptables(table.title, "-I", chain, `${index + at + 1}`, ...rule);
    }
  }
  return edits.length;
}

/** Takes what `iptables -S` prints. */
export function parseListing(title: string, listing: string): LegacyTable {
  const lines = listing.split("\n").map(splitWords);
  const userChains = new Set(lines.filter(([command]) => command === "-N").map(([, name]) => name));
  const baseChains = lines.flatMap(([command, name, policy]): BaseChain[] =>
    command === "-P" && (name === "INPUT" || name === "FORWARD")
      ? [
          {
            name,
            hook: name === "INPUT" ? "input" : "forward",
            policy: policy === "DROP" ? "drop" : "accept",
          },
        ]
      : [],
  );
  const rules = lines
    .filter(([command]) => command === "-A")
    .map(([, chain = "", ...words]) => ({ chain, words, ...describeRule(words, userChains) }));
  return { title, baseChains, rules: Map.groupBy(rules, ({ chain }) => chain) };
}

function describeRule(words: readonly string[], userChains: ReadonlySet<string | undefined>): Rule {
  let matches: Rule["matches"] = "all";
  let comment: string | undefined;
  const namesPods = words.some((it, at) => /^-[io]$/.test(it) && words[at + 1]?.startsWith(INTERFACE_PREFIX));
  const end = words.findLastIndex((word, at) => /^-[jg]$/.test(word) && words[at - 1] !== "--comment");
  // The options that leave a rule broad all take one value. After any other, the rest does not matter.
  for (let at = 0; at < (end < 0 ? words.length : end); at += 2) {
    const option = `${words[at]} ${words[at + 1]}`;
    if (words[at] === "--comment") comment = words[at + 1];
    else if (option !== "-m comment")
      matches = matches !== "some" && BROAD_MATCH.test(option) ? "broad" : "some";
  }
  const target = end < 0 ? undefined : words[end + 1];
  if (target !== undefined && userChains.has(target))
    return { matches, action: words[end] === "-g" ? "goto" : "jump", target, comment, namesPods };
  return { matches, action: TARGETS.get(target) ?? "other", comment, namesPods };
}

function splitWords(line: string): string[] {
  const words = line.matchAll(/"((?:[^"\\]|\\.)*)"|\S+/g);
  return Array.from(words, ([word, quoted]) => quoted?.replaceAll(/\\(.)/g, "$1") ?? word);
}

function matchOf(opening: Opening): string[] {
  switch (opening.kind) {
    case "pods":
      return [opening.direction === "from" ? "-i" : "-o", `${INTERFACE_PREFIX}+`];
    case "protocol":
      return ["-p", `${opening.number}`];
    case "ports":
      return ["-p", opening.protocol, "--dport", formatPorts(opening, ":")];
  }
}

function iptables(program: string, ...words: string[]): Promise<string> {
  return run(program, ["-w", LOCK_WAIT_SECONDS, ...words]);
}
