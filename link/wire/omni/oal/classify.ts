/**
 * This does for an OMNI link what link/wire/aero/classify.ts does for AERO. A control message has a full
 * header with no MFVI.
 */
import { type Classification, classify as classifyPacket } from "../../aero/classify.ts";
import { IP_HEADER_BYTES } from "../../ip/ip.ts";
import { kindOf, NA_FLAG } from "../messages/message.ts";
import { HEADER_BYTES } from "./carrier.ts";

const FRAGMENT_HEADER = 44;
const MULTICAST = 0xff;
const AT = { nextHeader: 6, destination: 24, ordinal: 41 } as const;

export function classify(payload: Buffer): Classification {
  if ((payload[0] ?? 0) >> 4 !== 6 || payload[AT.nextHeader] !== FRAGMENT_HEADER) return "data";
  // A later fragment does not show what it belongs to. Control is the better guess, since data has this
  // header only until its first probe is answered.
  if (payload[AT.ordinal] !== 0) return "control";
  const packet = payload.subarray(HEADER_BYTES.full);
  if (classifyPacket(packet) === "data") return "data";
  const [type, , , , flags = 0] = packet.subarray(IP_HEADER_BYTES[6]);
  if (kindOf(type) === "ns") return packet[AT.destination] === MULTICAST ? "prompted" : "control";
  const isProbeAnswer = (flags & (NA_FLAG.solicited | NA_FLAG.override)) === NA_FLAG.solicited;
  return kindOf(type) === "na" && !isProbeAnswer ? "prompted" : "control";
}
