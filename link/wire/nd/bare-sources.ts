/** A list of bare sources asks, or says, from which prefixes a neighbor takes packets that enter WireGuard bare. */
import { addressBytes, type Prefix, prefixOf, readAddress } from "../ip/address.ts";

export interface BareSource {
  readonly prefix: Prefix;
  /** False in a question. */
  readonly isTaken: boolean;
}

const ENTRY_BYTES = 18;
const TAKEN = 0x01;
/** What the 256 bytes of an option hold. */
export const MAX_BARE_SOURCES = 14;

export function buildBareSources(sources: readonly BareSource[]): Buffer {
  return Buffer.concat(
    sources.flatMap(({ prefix, isTaken }) => [
      Buffer.of(isTaken ? TAKEN : 0, prefix.length),
      addressBytes(prefix.address, 6),
    ]),
  );
}

/** Nothing if it is malformed. */
export function parseBareSources(bytes: Buffer): BareSource[] | undefined {
  if (bytes.length % ENTRY_BYTES !== 0 || bytes.length > MAX_BARE_SOURCES * ENTRY_BYTES) return undefined;
  const sources: BareSource[] = [];
  for (let offset = 0; offset < bytes.length; offset += ENTRY_BYTES) {
    const [length, address] = [bytes.readUInt8(offset + 1), readAddress(bytes, offset + 2)];
    if (length > 128 || prefixOf(address, length).address !== address) return undefined;
    sources.push({ prefix: { address, length }, isTaken: (bytes.readUInt8(offset) & TAKEN) !== 0 });
  }
  return sources;
}
