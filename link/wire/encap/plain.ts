/** The plain form has no tunnel: a pod's packet goes to the neighbor's MAC address as it is. */
import { type Address, anyContains, type Prefix, parsePrefix } from "../ip/address.ts";

/**
 * Both addresses of a plain packet lie in these ranges, which the Internet does not route: those of RFC 1918, RFC 6598,
 * RFC 2544, RFC 1112 §4 and RFC 4193. A network may have routes of its own for any other address.
 */
export const PLAIN_RANGES: readonly Prefix[] = [
  "10.0.0.0/8",
  "172.16.0.0/12",
  "192.168.0.0/16",
  "100.64.0.0/10",
  "198.18.0.0/15",
  "240.0.0.0/4",
  "fc00::/7",
].map(parsePrefix);

/** A plain probe is TCP or UDP whose payload begins with these bytes. The kernel gives it to the Client. */
export const PROBE_MAGIC: Buffer = Buffer.from("ae8070726f626501", "hex");

export function mayGoPlain(address: Address): boolean {
  return anyContains(PLAIN_RANGES, address);
}
