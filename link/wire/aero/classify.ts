/**
 * Classification guesses from a few bytes whether a UDP payload is data or a control message, so that each
 * waits in its own queue. It validates nothing, so it must decide nothing else.
 */
import { IP_HEADER_BYTES, IP_SOURCE_AT, PROTOCOL } from "../ip/ip.ts";
import { ND_TYPES } from "../nd/nd.ts";

/**
 * "prompted" is a control message that pods' traffic causes: a Predirect, a Redirect or one of the link's
 * errors.
 */
export type Classification = "data" | "prompted" | "control";

const NEXT_HEADER_AT = 6;
const LINK_LOCAL = { bits: 10, value: 0x3fa } as const;

export function classify(payload: Buffer): Classification {
  const version = (payload[0] ?? 0) >> 4;
  if ((version !== 4 && version !== 6) || payload.length <= IP_HEADER_BYTES[version]) return "data";
  const sourceStart = payload.readUInt32BE(IP_SOURCE_AT[version]);
  if (sourceStart === 0) return "prompted";
  if (version === 4 || sourceStart >>> (32 - LINK_LOCAL.bits) !== LINK_LOCAL.value) return "data";
  const isRedirection =
    payload[NEXT_HEADER_AT] === PROTOCOL.icmpv6 && payload[IP_HEADER_BYTES[6]] === ND_TYPES.redirect;
  return isRedirection ? "prompted" : "control";
}
