/** DHCPv6's option framing, which its vendor sub-options share: RFC 3315 §22.1. */
export interface Option {
  readonly code: number;
  readonly data: Buffer;
}

const HEADER_BYTES = 4;

/** Nothing if an option runs past the end. */
export function parseOptions(bytes: Buffer): Option[] | undefined {
  const options: Option[] = [];
  for (let offset = 0; offset < bytes.length; ) {
    if (offset + HEADER_BYTES > bytes.length) return undefined;
    const end = offset + HEADER_BYTES + bytes.readUInt16BE(offset + 2);
    if (end > bytes.length) return undefined;
    options.push({ code: bytes.readUInt16BE(offset), data: bytes.subarray(offset + HEADER_BYTES, end) });
    offset = end;
  }
  return options;
}

export function buildOption(code: number, ...parts: readonly Buffer[]): Buffer {
  const option = Buffer.concat([Buffer.alloc(HEADER_BYTES), ...parts]);
  option.writeUInt16BE(code, 0);
  option.writeUInt16BE(option.length - HEADER_BYTES, 2);
  return option;
}

export function uint16(value: number): Buffer {
  const bytes = Buffer.alloc(2);
  bytes.writeUInt16BE(value);
  return bytes;
}

export function uint32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}
