/** These helpers write and read pieces of nft(8)'s language. */
import { type Family, familyOf, formatPrefix, type Prefix } from "../../link/wire/ip/address.ts";
import { INTERFACE_PREFIX } from "../protocol/names.ts";

/** Matches the name of each of our devices. */
export const OURS: string = `"${INTERFACE_PREFIX}*"`;
export const IP = { 4: "ip", 6: "ip6" } as const;
export const FROM_POD: string = `iifname ${OURS} iifname != "aerolink*"`;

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

/** A set that rules fill as packets pass. Its elements last a minute. */
export function scratchSet(name: string, type: string): string {
  return block(`set ${name}`, [`type ${type}`, "size 65535", "flags dynamic,timeout", "timeout 1m"]);
}

/** Takes the elements of every `scratchSet` out of a listing, so that traffic does not look like a change of the rules. */
export function withoutScratch(listing: string): string {
  return listing.replaceAll(/(flags dynamic,timeout\s+timeout 1m)\s+elements = \{[^}]*\}/g, "$1");
}

/** The names of the sets that have elements in a listing. */
export function filledSets(listing: string): string[] {
  return listing.match(/(?<=\bset )\w+(?= \{[^{}]*elements = )/g) ?? [];
}

/** One set for each family: `name4` and `name6`. */
export function addressSets(name: string, prefixes: readonly Prefix[]): string[] {
  return perFamily((_, family) => {
    const elements = prefixes.filter(({ address }) => familyOf(address) === family);
    return set(`${name}${family}`, `ipv${family}_addr`, elements.map(formatPrefix));
  });
}

export function perFamily(line: (ip: string, family: Family) => string): string[] {
  return [line(IP[4], 4), line(IP[6], 6)];
}

/** Nothing if there are no rules: a chain on a hook costs every packet a call. */
export function baseChain(name: string, hook: string, rules: readonly string[]): string[] {
  return rules.length > 0 ? [block(`chain ${name}`, [`type ${hook}; policy accept;`, ...rules])] : [];
}
