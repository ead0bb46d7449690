/**
 * The OMNI option is a Neighbor Discovery option that holds a fixed header and a list of sub-options (§12.1
 * and §12.2). This file has the header and the framing, and sub-options.ts has the contents.
 */

/** The fields that synchronize an Identification window (§6.6). */
export interface Synchronization {
  readonly sequence: number;
  readonly acknowledgment: number;
  /** A mask of `FLAG`. */
  readonly flags: number;
  readonly window: number;
}

export interface OmniHeader extends Synchronization {
  /** In its own family's terms. 0 in an RS or RA releases the prefix. */
  readonly prefixLength: number;
}

export interface RawSubOption {
  readonly type: number;
  readonly data: Buffer;
}

export const FLAG = { syn: 0x80, ack: 0x40, reset: 0x20, optional: 0x10, ping: 0x08 } as const;
export const NO_SYNCHRONIZATION: Synchronization = { sequence: 0, acknowledgment: 0, flags: 0, window: 0 };
export const MAX_WINDOW = 2 ** 24 - 1;
const SYNCHRONIZATION_BYTES = 12;
export const FIRST_HEADER_BYTES = 16;
export const UNIT = 8;
/** The first option leaves this much room for the sub-option that authenticates the message. */
const SIGNATURE_ROOM = 192;

const PAD = { one: 0, many: 1 } as const;
const MAX_OPTION_BYTES = 255 * UNIT;
const LATER_HEADER_BYTES = 2;
const SUB_HEADER_BYTES = 2;
const LENGTH_BITS = 11;

export function parseSynchronization(bytes: Buffer): Synchronization {
  return {
    sequence: bytes.readUInt32BE(0),
    acknowledgment: bytes.readUInt32BE(4),
    flags: bytes.readUInt8(8),
    window: bytes.readUIntBE(9, 3),
  };
}

export function buildSynchronization({ sequence, acknowledgment, flags, window }: Synchronization): Buffer {
  const bytes = Buffer.alloc(SYNCHRONIZATION_BYTES);
  bytes.writeUInt32BE(sequence, 0);
  bytes.writeUInt32BE(acknowledgment, 4);
  bytes.writeUInt8(flags, 8);
  bytes.writeUIntBE(window, 9, 3);
  return bytes;
}

/** `options` are a message's OMNI options, whole and in order. Padding is left out of the result. */
export function parseOmniOptions(
  options: readonly Buffer[],
): { header: OmniHeader; subOptions: RawSubOption[] } | undefined {
  const [first] = options;
  if (!first || first.length < FIRST_HEADER_BYTES || first.readUInt8(2) > 128) return undefined;
  return {
    header: { prefixLength: first.readUInt8(2), ...parseSynchronization(first.subarray(4)) },
    subOptions: options.flatMap((option) =>
      walk(option.subarray(option === first ? FIRST_HEADER_BYTES : LATER_HEADER_BYTES)),
    ),
  };
}

/** A sub-option that runs past the end is ignored, and those before it stand. */
function walk(bytes: Buffer): RawSubOption[] {
  const found: RawSubOption[] = [];
  for (let at = 0; at < bytes.length; ) {
    const type = bytes.readUInt8(at) >> 3;
    const start = at + (type === PAD.one ? 1 : SUB_HEADER_BYTES);
    if (start > bytes.length) break;
    at = start + (type === PAD.one ? 0 : bytes.readUInt16BE(at) % 2 ** LENGTH_BITS);
    if (type > PAD.many && at <= bytes.length) found.push({ type, data: bytes.subarray(start, at) });
  }
  return found;
}

export function frameSubOption({ type, data }: RawSubOption): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(SUB_HEADER_BYTES), data]);
  bytes.writeUInt16BE((type << LENGTH_BITS) | data.length);
  return bytes;
}

/** As many options as the sub-options need. */
export function buildOmniOptions(
  type: number,
  header: OmniHeader,
  subOptions: readonly RawSubOption[],
): Buffer {
  const options: Buffer[] = [];
  let open: Buffer = Buffer.concat([
    Buffer.of(type, 0, header.prefixLength, 0),
    buildSynchronization(header),
  ]);
  for (const framed of subOptions.map(frameSubOption)) {
    if (open.length + framed.length > MAX_OPTION_BYTES - (options.length === 0 ? SIGNATURE_ROOM : 0)) {
      options.push(close(open));
      open = Buffer.of(type, 0);
    }
    open = Buffer.concat([open, framed]);
  }
  return Buffer.concat([...options, close(open)]);
}

/** Further options that hold only PadN, of this many bytes in all, less any that do not fill a unit. */
export function buildPadding(type: number, bytes: number): Buffer {
  const options: Buffer[] = [];
  for (let left = bytes - (bytes % UNIT); left > 0; left -= MAX_OPTION_BYTES)
    options.push(close(Buffer.of(type, 0), Math.min(left, MAX_OPTION_BYTES)));
  return Buffer.concat(options);
}

function close(open: Buffer, size: number = Math.ceil(open.length / UNIT) * UNIT): Buffer {
  const option = Buffer.concat([open], size);
  const padding = size - open.length;
  option.writeUInt8(size / UNIT, 1);
  // A single zero is already a Pad1.
  if (padding >= SUB_HEADER_BYTES)
    option.writeUInt16BE((PAD.many << LENGTH_BITS) | (padding - SUB_HEADER_BYTES), open.length);
  return option;
}
