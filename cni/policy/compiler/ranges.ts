/** Arithmetic on ranges of addresses and ports. */
import { isIPv4, isIPv6 } from "node:net";
import {
  type Family,
  familyOf,
  fullLength,
  MAPPED_LENGTH,
  type Prefix,
  parseAddress,
  prefixOf,
} from "../../../link/wire/ip/address.ts";
import type { AddressSet, Range } from "../model.ts";

/** IPv4 is held in its mapped form, so a range alone does not tell: `::/0` holds no IPv4 address. */
export interface Span {
  readonly family: Family;
  readonly range: Range;
}

/** Sorts, and joins those that overlap or touch. */
export function merge(ranges: readonly Range[]): Range[] {
  const merged: [bigint, bigint][] = [];
  for (const [first, last] of ranges.toSorted(([a], [b]) => (a < b ? -1 : a > b ? 1 : 0))) {
    const previous = merged.at(-1);
    if (!previous || first > previous[1] + 1n) merged.push([first, last]);
    else if (last > previous[1]) previous[1] = last;
  }
  return merged;
}

export function unite(spans: readonly Span[]): AddressSet["ranges"] {
  const of = (family: Family): Range[] =>
    merge(spans.filter((span) => span.family === family).map(({ range }) => range));
  return { 4: of(4), 6: of(6) };
}

export function spanOf({ address, length }: Prefix): Span {
  return { family: familyOf(address), range: [address, address + (1n << BigInt(128 - length)) - 1n] };
}

/** The addresses of an `ipBlock`. With a part that cannot be read it has none, and so allows nothing. */
export function blockSpans(cidr: string, except: readonly string[] = []): Span[] {
  const block = parseCidr(cidr);
  const holes = except.map(parseCidr).filter((hole) => hole !== undefined);
  if (!block || holes.length < except.length) return [];

  const { family, range } = block;
  const spans: Span[] = [];
  let next = range[0];
  for (const [first, last] of unite(holes)[family]) {
    if (first > range[1]) break;
    if (first > next) spans.push({ family, range: [next, first - 1n] });
    if (last >= next) next = last + 1n;
  }
  if (next <= range[1]) spans.push({ family, range: [next, range[1]] });
  return spans;
}

/** As lenient as older API servers, which store host bits, leading zeros and IPv4-mapped addresses. */
function parseCidr(text: string): Span | undefined {
  const [, written = "", digits] = /^([\da-f:.]+)\/(\d+)$/i.exec(text) ?? [];
  const host = written.replaceAll(/(?<=^|[.:])0+(?=\d+(\.|$))/g, "");
  if (!isIPv4(host) && !isIPv6(host)) return undefined;
  const length = fullLength(isIPv4(host) ? 4 : 6, Number(digits));
  if (length > 128) return undefined;
  const address = parseAddress(host);
  const { range } = spanOf(prefixOf(address, length));
  return { family: length < MAPPED_LENGTH ? 6 : familyOf(address), range };
}
