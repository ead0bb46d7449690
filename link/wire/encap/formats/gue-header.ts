/** Where the fields of a GUE header lie: draft-ietf-intarea-gue-extensions-02 §2. */
import { type Drop, drop } from "../../drop.ts";

/** In the order of their fields: each flag's mask, and the field's size for each of its values. */
const FIELDS = {
  group: { mask: 0x8000, sizes: { 32768: 4 } },
  security: { mask: 0x7000, sizes: { 4096: 8, 8192: 16, 12288: 32, 16384: 40 } },
  fragment: { mask: 0x0800, sizes: { 2048: 8 } },
  transform: { mask: 0x0400, sizes: { 1024: 4 } },
  remoteChecksum: { mask: 0x0200, sizes: { 512: 4 } },
  checksum: { mask: 0x0100, sizes: { 256: 4 } },
  natChecksum: { mask: 0x0080, sizes: { 128: 4 } },
  crc: { mask: 0x0060, sizes: { 32: 4, 64: 8 } },
} as const;
const NAMES = Object.keys(FIELDS) as FieldName[];
const UNASSIGNED = 0x001f;
/** The variant, and the flag of a control message. */
const NOT_DATA = 0xe0;
const BASE_BYTES = 4;

export type FieldName = keyof typeof FIELDS;

export interface GueHeader {
  readonly kind: "gue";
  readonly bytes: Buffer;
  /** Views of `bytes`. */
  readonly fields: { readonly [Name in FieldName]?: Buffer };
}

/** With fields of these sizes, all zeros. */
export function blankHeader(protocol: number, sizes: { readonly [Name in FieldName]?: number }): GueHeader {
  let [flags, length] = [0, BASE_BYTES];
  for (const name of NAMES) {
    const [value] = Object.entries(FIELDS[name].sizes).find(([, size]) => size === sizes[name]) ?? [0];
    flags |= Number(value);
    length += sizes[name] ?? 0;
  }
  const bytes = Buffer.alloc(length);
  bytes.set([(length - BASE_BYTES) / 4, protocol, flags >> 8, flags & 0xff]);
  return parseHeader(bytes) as GueHeader;
}

/** No control message and no private data is defined, so both are refused. */
export function parseHeader(packet: Buffer): GueHeader | Drop {
  if (packet.length < BASE_BYTES) return drop("malformed");
  const [first, flags] = [packet.readUInt8(0), packet.readUInt16BE(2)];
  if (first & NOT_DATA || flags & UNASSIGNED) return drop("unsupported");
  const length = BASE_BYTES + 4 * first;
  if (length > packet.length) return drop("malformed");

  const bytes = packet.subarray(0, length);
  const fields: { [Name in FieldName]?: Buffer } = {};
  let at = BASE_BYTES;
  for (const name of NAMES) {
    const { mask, sizes }: { mask: number; sizes: Readonly<Record<number, number>> } = FIELDS[name];
    if (!(flags & mask)) continue;
    const size = sizes[flags & mask];
    if (size === undefined) return drop("unsupported");
    fields[name] = bytes.subarray(at, at + size);
    at += size;
  }
  return at === length ? { kind: "gue", bytes, fields } : drop(at > length ? "malformed" : "unsupported");
}
