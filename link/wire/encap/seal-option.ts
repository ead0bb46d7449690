/** The IPv6 destination option by which a sender knows its own packet in an ICMP error: draft-templin-sealopt-01 §2. */
import { timingSafeEqual } from "node:crypto";
import { SIGNED_BYTES, signatureOf } from "./formats/seal.ts";

export const DESTINATION_OPTIONS = 60;
/** The long form, with an Identification, as the header's only option. */
export const SEAL_OPTION_BYTES = 16;
export const EXPERIMENTAL_OPTION_TYPE = 0x1e; // RFC 4727 §3.5
const AT = { type: 2, signature: 4, identification: 8, padding: 12 } as const;

/** A Destination Options header, and then the payload. */
export function addSealOption(
  payload: Buffer,
  { nextHeader, type, identification }: { nextHeader: number; type: number; identification: number },
  key: Buffer,
): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(SEAL_OPTION_BYTES), payload]);
  bytes.set([nextHeader, SEAL_OPTION_BYTES / 8 - 1, type, AT.padding - AT.signature]);
  bytes.writeUInt32BE(identification, AT.identification);
  bytes.set([1, 2], AT.padding);
  signatureOf(bytes, key).copy(bytes, AT.signature);
  return bytes;
}

/** The Identification, if this is the start of a Destination Options header that the key has signed. */
export function checkSealOption(quote: Buffer, key: Buffer): number | undefined {
  if (quote.length < SEAL_OPTION_BYTES) return undefined;
  const blanked = Buffer.from(quote.subarray(0, SIGNED_BYTES)).fill(0, AT.signature, AT.identification);
  const isOurs = timingSafeEqual(signatureOf(blanked, key), quote.subarray(AT.signature, AT.identification));
  return isOurs ? quote.readUInt32BE(AT.identification) : undefined;
}
