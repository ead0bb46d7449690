/** Netlink framing: message headers, attributes and errors. See netlink(7). */
import { getSystemErrorMap } from "node:util";
import { type Address, addressBytes, type Family, readAddress } from "../../wire/ip/address.ts";

// Netlink uses the host's byte order, and both architectures that we build for are little-endian.
const HEADER_BYTES = 16;
const ATTRIBUTE_HEADER_BYTES = 4;
const ATTRIBUTE_TYPE_MASK = 0x3fff;

const NLMSG_ERROR = 2;
const NLMSG_DONE = 3;
const NLMSGERR_ATTR_MSG = 1;
const NLA_F_NESTED = 0x8000;

const NLM_F_REQUEST = 0x1;
const NLM_F_DUMP_INTR = 0x10;
const NLM_F_CAPPED = 0x100;
const NLM_F_ACK_TLVS = 0x200;

/** Header flags for each way of asking. */
const MODES = {
  unanswered: 0,
  once: 0x4, // NLM_F_ACK
  dump: 0x300, // NLM_F_DUMP
  create: 0x604, // NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL
  append: 0xc04, // NLM_F_ACK | NLM_F_CREATE | NLM_F_APPEND
  replace: 0x504, // NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE
} as const;

/** The message types of linux/rtnetlink.h. */
export const RTM = {
  NEWLINK: 16,
  DELLINK: 17,
  GETLINK: 18,
  SETLINK: 19,
  NEWADDR: 20,
  DELADDR: 21,
  GETADDR: 22,
  NEWROUTE: 24,
  DELROUTE: 25,
  GETROUTE: 26,
  NEWNEIGH: 28,
  GETNEIGH: 30,
  NEWRULE: 32,
  DELRULE: 33,
  GETRULE: 34,
  NEWQDISC: 36,
  DELQDISC: 37,
  GETQDISC: 38,
  NEWTFILTER: 44,
  DELTFILTER: 45,
  GETTFILTER: 46,
} as const;

export const ADDRESS_FAMILY = { 4: 2, 6: 10 } as const;

/** A part that is `undefined` is left out. */
export type Parts = readonly (Buffer | undefined)[];

export interface Request {
  readonly type: number;
  readonly mode: keyof typeof MODES;
  /** The fixed header of the message's type, then its attributes. */
  readonly parts: Parts;
}

export interface Message {
  readonly type: number;
  readonly flags: number;
  readonly payload: Buffer;
}

export type Reply =
  | { readonly kind: "done"; readonly payloads: Buffer[] }
  /** The table changed while it was being dumped, so entries may be missing. */
  | { readonly kind: "interrupted" }
  | { readonly kind: "failed"; readonly code: string; readonly reason: string };

export function buildRequest({ type, mode, parts }: Request, sequence: number): Buffer {
  const message = join([Buffer.alloc(HEADER_BYTES), ...parts]);
  message.writeUInt32LE(message.length, 0);
  message.writeUInt16LE(type, 4);
  message.writeUInt16LE(NLM_F_REQUEST | MODES[mode], 6);
  message.writeUInt32LE(sequence, 8);
  return message;
}

export function splitMessages(bytes: Buffer): Message[] {
  const messages: Message[] = [];
  for (let offset = 0; offset + HEADER_BYTES <= bytes.length; ) {
    const length = Math.max(bytes.readUInt32LE(offset), HEADER_BYTES);
    messages.push({
      type: bytes.readUInt16LE(offset + 4),
      flags: bytes.readUInt16LE(offset + 6),
      payload: bytes.subarray(offset + HEADER_BYTES, offset + length),
    });
    offset += align(length);
  }
  return messages;
}

/** Reads all that the kernel said to one request. */
export function parseReply(bytes: Buffer): Reply {
  const payloads: Buffer[] = [];
  for (const { type, flags, payload } of splitMessages(bytes)) {
    if (flags & NLM_F_DUMP_INTR) return { kind: "interrupted" };
    if (type !== NLMSG_ERROR && type !== NLMSG_DONE) payloads.push(payload);
    else if (payload.readInt32LE(0) < 0) return parseFailure(type, flags, payload);
  }
  return { kind: "done", payloads };
}

export function endsAnswer(datagram: Buffer): boolean {
  return splitMessages(datagram).some(({ type }) => type === NLMSG_ERROR || type === NLMSG_DONE);
}

function parseFailure(type: number, flags: number, payload: Buffer): Reply {
  const errno = payload.readInt32LE(0);
  const [code, meaning] = getSystemErrorMap().get(errno) ?? [`E${-errno}`, "unknown error"];
  // An error echoes the request, or only its header, ahead of the extended acknowledgement.
  const echoed = type === NLMSG_DONE ? 0 : flags & NLM_F_CAPPED ? HEADER_BYTES : payload.readUInt32LE(4);
  const explanation =
    flags & NLM_F_ACK_TLVS ? new Attributes(payload, 4 + align(echoed)).text(NLMSGERR_ATTR_MSG) : undefined;
  return { kind: "failed", code, reason: explanation ?? meaning };
}

export function familyOfCode(code: number): Family | undefined {
  return code === ADDRESS_FAMILY[4] ? 4 : code === ADDRESS_FAMILY[6] ? 6 : undefined;
}

/** Attribute builders. Each gives nothing for no value, so optional fields need no branch. */
export const attribute = {
  bytes(type: number, value: Buffer | undefined): Buffer | undefined {
    if (value === undefined) return undefined;
    const bytes = Buffer.alloc(align(ATTRIBUTE_HEADER_BYTES + value.length));
    bytes.writeUInt16LE(ATTRIBUTE_HEADER_BYTES + value.length, 0);
    bytes.writeUInt16LE(type, 2);
    value.copy(bytes, ATTRIBUTE_HEADER_BYTES);
    return bytes;
  },
  u32(type: number, value: number | undefined): Buffer | undefined {
    if (value === undefined) return undefined;
    const bytes = Buffer.alloc(4);
    bytes.writeUInt32LE(value);
    return attribute.bytes(type, bytes);
  },
  be32(type: number, value: number | undefined): Buffer | undefined {
    if (value === undefined) return undefined;
    const bytes = Buffer.alloc(4);
    bytes.writeUInt32BE(value >>> 0);
    return attribute.bytes(type, bytes);
  },
  text(type: number, value: string | undefined): Buffer | undefined {
    return value === undefined ? undefined : attribute.bytes(type, Buffer.from(`${value}\0`));
  },
  address(type: number, value: Address | undefined): Buffer | undefined {
    return value === undefined ? undefined : attribute.bytes(type, addressBytes(value));
  },
  nested(type: number, ...parts: (Buffer | undefined)[]): Buffer | undefined {
    return attribute.bytes(type | NLA_F_NESTED, join(parts));
  },
};

/** The attributes that follow a message's fixed header. Buffers are views of the reply. */
export class Attributes {
  readonly #values: Map<number, Buffer>;

  constructor(payload: Buffer, start: number) {
    this.#values = new Map(listAttributes(payload, start));
  }

  bytes(type: number): Buffer | undefined {
    return this.#values.get(type);
  }

  u32(type: number): number | undefined {
    return this.#values.get(type)?.readUInt32LE(0);
  }

  be32(type: number): number | undefined {
    return this.#values.get(type)?.readUInt32BE(0);
  }

  /** The attributes that are nested in one. Empty if there is no such attribute. */
  within(type: number): Attributes {
    return new Attributes(this.#values.get(type) ?? Buffer.alloc(0), 0);
  }

  text(type: number): string | undefined {
    return this.#values.get(type)?.toString().split("\0", 1)[0];
  }

  address(type: number): Address | undefined {
    const value = this.#values.get(type);
    return value && readAddress(value, 0, value.length === 4 ? 4 : 6);
  }
}

/** In their order, for a list whose elements all have one type. */
export function listAttributes(payload: Buffer, start: number): [type: number, value: Buffer][] {
  const attributes: [number, Buffer][] = [];
  for (let offset = start; offset + ATTRIBUTE_HEADER_BYTES <= payload.length; ) {
    const length = Math.max(payload.readUInt16LE(offset), ATTRIBUTE_HEADER_BYTES);
    const type = payload.readUInt16LE(offset + 2) & ATTRIBUTE_TYPE_MASK;
    attributes.push([type, payload.subarray(offset + ATTRIBUTE_HEADER_BYTES, offset + length)]);
    offset += align(length);
  }
  return attributes;
}

function join(parts: Parts): Buffer {
  return Buffer.concat(parts.filter((part) => part !== undefined));
}

function align(length: number): number {
  return Math.ceil(length / 4) * 4;
}
