/**
 * These functions find the place for our accept rules in another program's filter table, be it nftables' or
 * iptables'.
 *
 * An accept in our own table cannot undo another table's drop, so the rules must stand in that table. They go just
 * before its default denial: the rule or policy that stops a packet which no other rule has matched. Every rule
 * that the administrator wrote about particular traffic therefore still comes first.
 */
import { COMMENT_PREFIX, commentOf, type Hook, type Opening, type Openings } from "./openings.ts";

export interface Rule {
  /**
   * `broad` rules ask only for TCP, for UDP, for a packet type or for a rate. Firewalls use them to log their default
   * denial, and to choose its answer.
   */
  readonly matches: "all" | "broad" | "some";
  readonly action: "accept" | "drop" | "reject" | "return" | "jump" | "goto" | "log" | "other";
  /** The chain of a jump or goto. */
  readonly target?: string;
  readonly comment?: string;
  /** It matches on the name of an interface of ours. */
  readonly namesPods: boolean;
}

export interface BaseChain {
  readonly name: string;
  readonly hook: Hook;
  readonly policy: "accept" | "drop";
}

export interface FilterTable<R extends Rule = Rule> {
  /** Such as "inet filter" or "iptables-legacy". */
  readonly title: string;
  readonly baseChains: readonly BaseChain[];
  /** By chain. A chain with no rules may be missing. */
  readonly rules: ReadonlyMap<string, readonly R[]>;
}

/** `index` counts only the rules that are not ours. */
export interface Position {
  readonly chain: string;
  readonly index: number;
}

export interface ChainEdit<R extends Rule> extends Position {
  readonly remove: readonly R[];
  readonly add: readonly Opening[];
  /** The rule at `index`, unless that is the chain's end. */
  readonly before: R | undefined;
}

interface Exit extends Position {
  readonly verdict: "accept" | "deny" | "return";
}

/** The kernel's own limit, NFT_JUMP_STACK_SIZE. */
const MAX_DEPTH = 16;

/** The changes after which each closed chain has our rules in their place, and no other chain has any. */
export function planEdits<R extends Rule>(table: FilterTable<R>, openings: Openings): ChainEdit<R>[] {
  const wanted = new Map<string, { index: number; add: Map<string, Opening> }>();
  for (const base of table.baseChains) {
    const denial = findDefaultDenial(table, base);
    if (!denial) continue;
    const place = wanted.get(denial.chain) ?? { index: denial.index, add: new Map() };
    for (const opening of openings[base.hook]) place.add.set(commentOf(opening), opening);
    wanted.set(denial.chain, place);
  }
  return [...new Set([...table.rules.keys(), ...wanted.keys()])].flatMap((chain) => {
    const rules = table.rules.get(chain) ?? [];
    const { index = 0, add = new Map<string, Opening>() } = wanted.get(chain) ?? {};
    const remove = rules.filter((rule) => isOurs(rule, chain));
    const inPlace = add.keys().every((comment, at) => rules[index + at]?.comment === comment);
    if (inPlace && remove.length === add.size) return [];
    return { chain, index, remove, add: [...add.values()], before: theirRules(table, chain)[index] };
  });
}

/** Nothing if the chain accepts what none of its rules names. */
export function findDefaultDenial(table: FilterTable, base: BaseChain): Position | undefined {
  const { verdict, chain, index } = traverse(table, base.name, 0);
  if (verdict === "accept" || (verdict === "return" && base.policy === "accept")) return undefined;
  const rules = theirRules(table, chain);
  let start = startOfDenial(table, rules, index);
  // A chain that is empty now may get the administrator's rules at any moment.
  while (start < index && isEmptyJump(table, rules[start])) start++;
  return { chain, index: start };
}

/** The names of the forward chains that stop pods, in a table where nobody has written a rule for them. */
export function chainsClosedToPods(table: FilterTable): string[] {
  if (table.rules.values().some((rules) => rules.some(({ namesPods }) => namesPods))) return [];
  return table.baseChains
    .filter((base) => base.hook === "forward" && findDefaultDenial(table, base))
    .map(({ name }) => `${table.title} ${name}`);
}

/** Follows a packet that only unconditional rules match. */
function traverse(table: FilterTable, chain: string, depth: number): Exit {
  const rules = theirRules(table, chain);
  for (const [index, { matches, action, target }] of rules.entries()) {
    // A chain that sends some packets back and denies the rest, as `ufw-not-local` does, is one explicit test.
    if (action === "return" && depth > 0) return { verdict: action, chain, index };
    if (matches !== "all") continue;
    if (action === "accept" || action === "return") return { verdict: action, chain, index };
    if (action === "drop" || action === "reject") return { verdict: "deny", chain, index };
    if (target === undefined || depth === MAX_DEPTH) continue;
    const exit = traverse(table, target, depth + 1);
    if (exit.verdict === "return" && action === "jump") continue;
    // Explicit rules may also jump to a chain that only logs and denies, so an accept must not go in there.
    const onlyDenies =
      exit.chain === target && startOfDenial(table, theirRules(table, target), exit.index) === 0;
    return onlyDenies ? { verdict: exit.verdict, chain, index } : exit;
  }
  return { verdict: "return", chain, index: rules.length };
}

/** Steps back from a denial over the rules that belong to it. */
function startOfDenial(table: FilterTable, rules: readonly Rule[], index: number): number {
  const logsOrRejects = ({ matches, action }: Rule): boolean =>
    matches !== "some" && (action === "log" || action === "reject");
  const belongs = (rule: Rule): boolean =>
    rule.matches === "all" && rule.action === "jump"
      ? theirRules(table, rule.target ?? "").every(logsOrRejects)
      : logsOrRejects(rule);
  return rules.slice(0, index).findLastIndex((rule) => !belongs(rule)) + 1;
}

function isEmptyJump(table: FilterTable, rule: Rule | undefined): boolean {
  return rule?.target !== undefined && theirRules(table, rule.target).length === 0;
}

function theirRules<R extends Rule>(table: FilterTable<R>, chain: string): R[] {
  return (table.rules.get(chain) ?? []).filter((rule) => !isOurs(rule, chain));
}

function isOurs({ comment, namesPods }: Rule, chain: string): boolean {
  // The first release gave its two rules this comment.
  if (comment === "aerolink") return chain === "FORWARD" && namesPods;
  return comment?.startsWith(COMMENT_PREFIX) === true;
}
