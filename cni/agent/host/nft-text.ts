/** Pieces of nft(8)'s language. */
import { type Family, familyOf, formatPrefix, type Prefix } from "../../../link/wire/address.ts";
import { INTERFACE_PREFIX } from "../../protocol/names.ts";

/** Matches the name of each of our devices. */
export const OURS: string = `"${INTERFACE_PREFIX}*"`;
export const IP = { 4: "ip", 6: "ip6" } as const;

/** Adding the table first makes it no error that there is none. */
export function tableRemoval(name: string): string {
  return `add table inet ${name}\ndelete table inet ${name}\n`;
}

export function block(head: string, lines: readonly string[]): string {
  return [`${head} {`, ...lines.map((line) => line.replaceAll(/^/gm, "  ")), "}"].join("\n");
}

/** The elements may overlap. */
export function set(name: string, type: string, elements: readonly string[]): string {
  const listed = elements.length > 0 ? [`elements = { ${elements.join(", ")} }`] : [];
  return block(`set ${name}`, [`type ${type}`, "flags interval", "auto-merge", ...listed]);
}

/** One set for each family: `name4` and `name6`. */
export function addressSets(name: string, prefixes: readonly Prefix[]): string[] {
  return perFamily((_, family) => {
    const members = prefixes.filter(({ address }) => familyOf(address) === family);
    return set(`${name}${family}`, `ipv${family}_addr`, members.map(formatPrefix));
  });
}

export function perFamily(line: (ip: string, family: Family) => string): string[] {
  return [line(IP[4], 4), line(IP[6], 6)];
}

/** Nothing if there are no rules: a chain on a hook costs every packet a call. */
export function baseChain(name: string, hook: string, rules: readonly string[]): string[] {
  return rules.length > 0 ? [block(`chain ${name}`, [`type ${hook}; policy accept;`, ...rules])] : [];
}
