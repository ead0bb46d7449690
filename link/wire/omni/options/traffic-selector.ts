/**
 * A traffic selector tells a node's neighbors which flows it wants on which of its underlays (§12.2.5, with
 * the fields of RFC 6088 §3).
 */
import { FAMILIES, type Family } from "../../ip/address.ts";

/** The range includes both ends. */
export type Range<T = number> = readonly [first: T, last: T];

/** The fields that Aerolink can match. One that is left out matches any packet. */
export interface TrafficMatch {
  readonly family?: Family;
  readonly protocol?: Range;
  readonly dscp?: Range;
  readonly sourcePort?: Range;
  readonly destinationPort?: Range;
}

export interface TrafficSelector extends TrafficMatch {
  /** The underlays to use. If there are several, each gets a copy of the packet. */
  readonly linkIds: readonly number[];
}

/** In the order of their flags, each with its size in bytes. */
const FIELDS = {
  4: { source: 4, destination: 4, spi: 4, sourcePort: 2, destinationPort: 2, trafficClass: 1, protocol: 1 },
  6: {
    ...{ source: 16, destination: 16, spi: 4, flowLabel: 4 },
    ...{ sourcePort: 2, destinationPort: 2, trafficClass: 1, protocol: 1 },
  },
} as const;
type Field = keyof (typeof FIELDS)[6];

/** A selector as one sub-option holds it: for one underlay and one family. */
export interface WireSelector {
  readonly index: number;
  readonly family: Family;
  readonly fields: Partial<Record<Field, Range<bigint>>>;
}

const MAX_SELECTORS = 16;

const FORMAT = { 4: 1, 6: 2 } as const;
const FIXED_BYTES = 6;
const MATCHED: readonly string[] = ["sourcePort", "destinationPort", "trafficClass", "protocol"];

export function parseWireSelector(data: Buffer): WireSelector | undefined {
  const family = FAMILIES.find((each) => FORMAT[each] === data[1]);
  if (!family || data.length < FIXED_BYTES) return undefined;
  const fields: WireSelector["fields"] = {};
  let at = FIXED_BYTES;
  for (const [position, [name, size]] of Object.entries(FIELDS[family]).entries()) {
    const flags = (data.readUInt32BE(2) >>> (30 - 2 * position)) & 0b11;
    if (flags === 0) continue;
    const end = at + size * (flags === 0b11 ? 2 : 1);
    if (flags === 0b01 || end > data.length) return undefined;
    const read = (offset: number): bigint => BigInt(`0x${data.toString("hex", offset, offset + size)}`);
    fields[name as Field] = [read(at), read(end - size)];
    at = end;
  }
  return { index: data.readUInt8(0), family, fields };
}

export function buildWireSelector({ index, family, fields }: WireSelector): Buffer {
  const fixed = Buffer.concat([Buffer.of(index, FORMAT[family])], FIXED_BYTES);
  const values = Object.entries(FIELDS[family]).flatMap(([name, size], position) => {
    const ends = [...new Set(fields[name as Field])];
    const flags = [0b00, 0b10, 0b11][ends.length] ?? 0;
    fixed.writeUInt32BE((fixed.readUInt32BE(2) | (flags << (30 - 2 * position))) >>> 0, 2);
    return ends.map((value) => Buffer.from(value.toString(16).padStart(2 * size, "0"), "hex"));
  });
  return Buffer.concat([fixed, ...values]);
}

/** One for each interface and family. An omIndex is a link ID plus one. */
export function toWireSelectors(selector: TrafficSelector): WireSelector[] {
  const wide = (range: Range | undefined, shift = 0): Range<bigint> | undefined =>
    range && [BigInt(range[0] << shift), BigInt(range[1] << shift)];
  const fields = {
    sourcePort: wide(selector.sourcePort),
    destinationPort: wide(selector.destinationPort),
    trafficClass: wide(selector.dscp, 2),
    protocol: wide(selector.protocol),
  };
  return selector.linkIds.flatMap((linkId) =>
    (selector.family ? [selector.family] : FAMILIES).map((family) => ({ index: linkId + 1, family, fields })),
  );
}

/** Joins those that differ only in interface or family. One with a field that we cannot match is left out. */
export function fromWireSelectors(selectors: readonly WireSelector[]): TrafficSelector[] {
  const usable = selectors.filter(
    ({ index, fields }) => index > 0 && Object.keys(fields).every((name) => MATCHED.includes(name)),
  );
  const groups = Map.groupBy(usable, (selector) => JSON.stringify(matchOf(selector)));
  const joined = [...groups.values()].flatMap((group) => {
    const match = matchOf(group[0] as WireSelector);
    const [over4 = [], over6 = []] = FAMILIES.map((family) => [
      ...new Set(group.filter((it) => it.family === family).map(({ index }) => index - 1)),
    ]);
    if (over4.join() === over6.join()) return [{ ...match, linkIds: over4 }];
    return FAMILIES.map((family) => ({ ...match, family, linkIds: family === 4 ? over4 : over6 }));
  });
  return joined.filter(({ linkIds }) => linkIds.length > 0).slice(0, MAX_SELECTORS);
}

function matchOf({ fields }: WireSelector): TrafficMatch {
  const narrow = (range: Range<bigint>, shift = 0): Range => [
    Number(range[0]) >> shift,
    Number(range[1]) >> shift,
  ];
  const { protocol, trafficClass, sourcePort, destinationPort } = fields;
  return {
    ...(protocol && { protocol: narrow(protocol) }),
    ...(trafficClass && { dscp: narrow(trafficClass, 2) }),
    ...(sourcePort && { sourcePort: narrow(sourcePort) }),
    ...(destinationPort && { destinationPort: narrow(destinationPort) }),
  };
}
