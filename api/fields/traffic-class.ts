/** Resources and annotations give a DSCP by name, such as EF, or by number. This file reads both. */

/** RFC 2474 §4.2.2, RFC 2597 §6, RFC 3246 §2.7, RFC 5865 §4 and RFC 8622 §6. */
const NAMED: ReadonlyMap<string, number> = new Map([
  ...[0, 1, 2, 3, 4, 5, 6, 7].map((level) => [`CS${level}`, level << 3] as const),
  ...[1, 2, 3, 4].flatMap((level) =>
    [1, 2, 3].map((drop) => [`AF${level}${drop}`, (level << 3) | (drop << 1)] as const),
  ),
  ["EF", 46],
  ["VA", 44],
  ["LE", 1],
]);

/** Matches every DSCP but 0. */
export const NONZERO_DSCP_PATTERN = "EF|VA|LE|CS[1-7]|AF[1-4][1-3]|[1-9]|[1-5][0-9]|6[0-3]";

export function parseDscp(text: string): number | undefined {
  return /^([0-9]|[1-5][0-9]|6[0-3])$/.test(text) ? Number(text) : NAMED.get(text);
}
