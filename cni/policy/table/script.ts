/** These functions write scripts for `nft --file`, which the kernel applies as one transaction. */
import { isDeepStrictEqual } from "node:util";
import { tableRemoval } from "../../nft/syntax.ts";

export interface NftObject {
  readonly kind: "counter" | "set" | "map" | "chain";
  /** What stands between the braces when it is added. It never changes for a given name. */
  readonly declaration: string;
  /** Rules or elements. */
  readonly entries: readonly string[];
  /** Of a set: where its first element starts, as the kernel holds it. */
  readonly firstKey?: Buffer;
}

/** By name. With no objects there is no table. */
export type Layout = ReadonlyMap<string, NftObject>;

export const TABLE_NAME = "aerolink_policy";
const TABLE = `inet ${TABLE_NAME}`;

/** Replaces the table, whatever it holds. */
export function replacement(layout: Layout): string {
  return `${tableRemoval(TABLE_NAME)}add table ${TABLE}\n${difference(new Map(), layout)}`;
}

/** Turns one layout into another and touches nothing that they share. Empty if they are equal. */
export function difference(before: Layout, after: Layout): string {
  const added = [...after].filter(([name]) => !before.has(name));
  const removed = [...before].filter(([name]) => !after.has(name));
  const removedChains = removed.filter(([, { kind }]) => kind === "chain");
  // Objects must exist before anything names them, and nothing may name them when they go.
  const commands = [
    ...added.map(([name, { kind, declaration }]) => {
      return `add ${kind} ${TABLE} ${name}${declaration && ` { ${declaration} }`}`;
    }),
    ...[...after].flatMap(([name, object]) => refill(name, object, before.get(name)?.entries ?? [])),
    ...removedChains.map(([name]) => `flush chain ${TABLE} ${name}`),
    ...removed.map(([name, { kind }]) => `delete ${kind} ${TABLE} ${name}`),
  ];
  return commands.map((command) => `${command}\n`).join("");
}

function refill(name: string, { kind, entries }: NftObject, present: readonly string[]): string[] {
  if (isDeepStrictEqual(entries, present)) return [];
  if (kind === "map") {
    const [wanted, had] = [new Set(entries), new Set(present)];
    return [
      ...elements("delete", name, [...had.difference(wanted)]),
      ...elements("add", name, [...wanted.difference(had)]),
    ];
  }
  const flush = present.length > 0 ? [`flush ${kind} ${TABLE} ${name}`] : [];
  if (kind === "set") return [...flush, ...elements("add", name, entries)];
  return [...flush, ...entries.map((rule) => `add rule ${TABLE} ${name} ${rule}`)];
}

function elements(verb: "add" | "delete", name: string, list: readonly string[]): string[] {
  return list.length > 0 ? [`${verb} element ${TABLE} ${name} { ${list.join(", ")} }`] : [];
}
