/**
 * Extensions carry the fields that Aerolink needs and OMNI lacks, as sub-options with the experimental
 * Extension-Type. docs/omni.md has their layout.
 */
import { addressBytes, readAddress } from "../../ip/address.ts";
import { buildPreferences, MAX_PREFERENCES, parsePreferences } from "../../nd/link-preference.ts";
import type { LinkLayerAddress } from "../../nd/nd-options.ts";
import { uint16, uint32 } from "../../tlv.ts";
import { type SubOption, valuesOf } from "./sub-options.ts";

const WORDS = { generation: 1, session: 2, clusterId: 3, quietMs: 17 } as const;
const BYTES = {
  credential: 6,
  introduction: 7,
  subject: 9,
  trigger: 10,
  deletedLinks: 11,
  interests: 12,
  bareSources: 32,
  agreement: 16,
} as const;
const FLAGS = { known: 5, bulk: 13, proven: 14, selects: 15 } as const;
const LINK = 8;

export type Extensions = { readonly [Name in keyof typeof WORDS]?: number } & {
  readonly [Name in keyof typeof BYTES]?: Buffer;
} & { readonly [Name in keyof typeof FLAGS]?: boolean } & { readonly links?: readonly LinkLayerAddress[] };

const LINK_FIXED_BYTES = 19;
const MAX_BYTES = 256;

/** One that is malformed is ignored, as the draft's own are. */
export function parseExtensions(subOptions: readonly SubOption[]): Extensions {
  const all = valuesOf(subOptions, "experiment");
  const read = <T>(
    codes: Record<string, number>,
    parse: (value: Buffer) => T | undefined,
  ): Record<string, T> =>
    Object.fromEntries(
      Object.entries(codes).flatMap(([name, code]) => {
        const found = all.find(({ tag }) => tag === code);
        const value = found && parse(found.value);
        return value === undefined ? [] : [[name, value]];
      }),
    );
  return {
    ...read(WORDS, (value) => (value.length === 4 ? value.readUInt32BE(0) : undefined)),
    ...read(BYTES, (value) => (value.length <= MAX_BYTES ? value : undefined)),
    ...read(FLAGS, () => true),
    links: all.flatMap(({ tag, value }) => (tag === LINK && parseLink(value)) || []),
  };
}

export function buildExtensions(extensions: Extensions): SubOption[] {
  const write = <T>(codes: Record<string, number>, build: (value: T) => Buffer): SubOption[] =>
    Object.entries(codes).flatMap(([name, tag]) => {
      const value = extensions[name as keyof Extensions];
      return value === undefined || value === false ? [] : experiment(tag, build(value as T));
    });
  return [
    ...(extensions.links ?? []).map((link) => experiment(LINK, buildLink(link))),
    ...write(WORDS, uint32),
    ...write(BYTES, (bytes: Buffer) => bytes),
    ...write(FLAGS, () => Buffer.alloc(0)),
  ];
}

function experiment(tag: number, value: Buffer): SubOption {
  return { kind: "experiment", value: { tag, value } };
}

function parseLink(value: Buffer): LinkLayerAddress | undefined {
  const count = value.length - LINK_FIXED_BYTES;
  if (count < 1 || count > MAX_PREFERENCES || value[0] === 0) return undefined;
  return {
    linkId: value.readUInt8(0) - 1,
    endpoint: { port: value.readUInt16BE(1), address: readAddress(value, 3) },
    preferences: parsePreferences(value.subarray(LINK_FIXED_BYTES)),
  };
}

function buildLink({ linkId, endpoint: { port, address }, preferences }: LinkLayerAddress): Buffer {
  return Buffer.concat([
    Buffer.of(linkId + 1),
    uint16(port),
    addressBytes(address, 6),
    buildPreferences(preferences),
  ]);
}
