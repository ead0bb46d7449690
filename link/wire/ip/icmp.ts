/** The checksum and the IP header of every ICMP message: RFC 792 and RFC 4443 §2. */
import type { Address } from "./address.ts";
import { checksum, pseudoHeaderSum } from "./checksum.ts";
import { buildIp, type IpHeader, PROTOCOL } from "./ip.ts";

type Ends = Pick<IpHeader, "family" | "source" | "destination">;

/** It shows that no router has passed the message on (RFC 4861 §3.1). */
export const ON_LINK_HOP_LIMIT = 255;
const USUAL_HOP_LIMIT = 64;

export function icmpChecksum({ family, source, destination }: Ends, message: Buffer): number {
  if (family === 4) return checksum(message);
  const header = { family, source, destination, protocol: PROTOCOL.icmpv6 };
  return checksum(message, pseudoHeaderSum(header, message.length));
}

/** A whole IP packet. It fills in the message's checksum. */
export function buildIcmp(ends: Ends, message: Buffer, hopLimit: number = USUAL_HOP_LIMIT): Buffer {
  const protocol = ends.family === 4 ? PROTOCOL.icmp : PROTOCOL.icmpv6;
  message.writeUInt16BE(icmpChecksum(ends, message), 2);
  return buildIp({ ...ends, protocol, hopLimit, trafficClass: 0 }, message);
}

/** Like `buildIcmp`, for an ICMPv6 message that must not leave its link. */
export function inIcmpv6(message: Buffer, source: Address, destination: Address): Buffer {
  return buildIcmp({ family: 6, source, destination }, message, ON_LINK_HOP_LIMIT);
}
