/**
 * These functions guess from a few bytes which pod a UDP payload comes from, so that each pod's data waits in its
 * own queue. They validate nothing, so they must decide nothing else.
 */
import { parseAeroPayload } from "./aero/aero-header.ts";
import { IP_HEADER_BYTES, IP_SOURCE_AT } from "./ip/ip.ts";
import { parseQuotedCarrier } from "./omni/oal/carrier.ts";

/** What a later fragment gives, which has no inner header. It follows its first, and is taken to be of the same pod. */
export const SAME_SOURCE = "same";
export const NO_SOURCE = "";

/** No IPv6 delegation is longer than 64 bits. */
const SOURCE_BYTES = { 4: 4, 6: 8 } as const;
const NOWHERE = { address: 0n, port: 0 };

export function innerSource(protocol: "aero" | "omni", payload: Buffer): string {
  const piece =
    protocol === "omni" ? parseQuotedCarrier(payload) : parseAeroPayload(payload, NOWHERE, NOWHERE);
  if (piece.kind === "drop") return NO_SOURCE;
  if (piece.kind === "fragment" && piece.offset > 0) return SAME_SOURCE;
  const version = (piece.data[0] ?? 0) >> 4;
  if ((version !== 4 && version !== 6) || piece.data.length < IP_HEADER_BYTES[version]) return NO_SOURCE;
  return piece.data.toString("hex", IP_SOURCE_AT[version], IP_SOURCE_AT[version] + SOURCE_BYTES[version]);
}
