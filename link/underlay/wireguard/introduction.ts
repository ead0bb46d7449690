/** An introduction holds what one node must know of another to open a WireGuard session with it. docs/encryption.md has the format. */
import { type Endpoint, isUnspecified, readAddress, writeAddress } from "../../wire/ip/address.ts";

/** One of a node's WireGuard devices. */
export interface Contact {
  /** The node's own number for the underlay. */
  readonly underlay: number;
  /** The public key, in base64. */
  readonly key: string;
  /** Where it may be listening, likeliest first. */
  readonly endpoints: readonly Endpoint[];
}

export const MAX_CONTACTS = 4;
const MAX_ENDPOINTS = 3;
/** What a Predirect has room for. */
const MAX_BYTES = 256;
const KEY_BYTES = 32;
const FIXED_BYTES = 2 + KEY_BYTES;
const ENDPOINT_BYTES = 18;

/** What is over the limits is left out: with more contacts, each has fewer endpoints. */
export function buildIntroduction(contacts: readonly Contact[]): Buffer {
  const kept = contacts.slice(0, MAX_CONTACTS);
  const room = Math.min(MAX_ENDPOINTS, Math.floor((MAX_BYTES / kept.length - FIXED_BYTES) / ENDPOINT_BYTES));
  return Buffer.concat(kept.map((it) => buildContact({ ...it, endpoints: it.endpoints.slice(0, room) })));
}

/** Nothing if it is malformed. */
export function parseIntroduction(bytes: Buffer): Contact[] | undefined {
  const contacts: Contact[] = [];
  for (let offset = 0; offset < bytes.length; ) {
    const count = bytes[offset + 1] ?? 0;
    const end = offset + FIXED_BYTES + count * ENDPOINT_BYTES;
    if (end > bytes.length || count > MAX_ENDPOINTS || contacts.length === MAX_CONTACTS) return undefined;
    const contact = parseContact(bytes.subarray(offset, end));
    if (contact.endpoints.some(({ address, port }) => port === 0 || isUnspecified(address))) return undefined;
    contacts.push(contact);
    offset = end;
  }
  return contacts;
}

function parseContact(bytes: Buffer): Contact {
  const endpoints: Endpoint[] = [];
  for (let offset = FIXED_BYTES; offset < bytes.length; offset += ENDPOINT_BYTES)
    endpoints.push({ address: readAddress(bytes, offset), port: bytes.readUInt16BE(offset + 16) });
  return { underlay: bytes.readUInt8(0), key: bytes.toString("base64", 2, FIXED_BYTES), endpoints };
}

function buildContact({ underlay, key, endpoints }: Contact): Buffer {
  const bytes = Buffer.alloc(FIXED_BYTES + endpoints.length * ENDPOINT_BYTES);
  bytes.set([underlay, endpoints.length]);
  bytes.write(key, 2, KEY_BYTES, "base64");
  for (const [index, { address, port }] of endpoints.entries()) {
    const offset = FIXED_BYTES + index * ENDPOINT_BYTES;
    writeAddress(bytes, offset, address);
    bytes.writeUInt16BE(port, offset + 16);
  }
  return bytes;
}
