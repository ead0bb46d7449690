/** Finds what an IP packet carries, past IPv6's extension headers (RFC 8200 §4). */
import { type IpPacket, isLaterIpv4Fragment, PROTOCOL } from "./ip.ts";

export interface Transport {
  readonly protocol: number;
  /** Nothing for a later fragment, which has no transport header. */
  readonly bytes: Buffer | undefined;
}

export const WITH_PORTS: readonly number[] = [PROTOCOL.tcp, PROTOCOL.udp, PROTOCOL.sctp];
const FRAGMENT = 44;
const EXTENSIONS: readonly number[] = [0, 43, FRAGMENT, 60];
const UNIT = 8;

/** Nothing if an extension header is cut short. */
export function transportOf(packet: IpPacket): Transport | undefined {
  let { protocol, payload: bytes } = packet;
  if (packet.family === 4) return { protocol, bytes: isLaterIpv4Fragment(packet) ? undefined : bytes };
  while (EXTENSIONS.includes(protocol)) {
    const size = protocol === FRAGMENT ? UNIT : ((bytes[1] ?? 0) + 1) * UNIT;
    if (size > bytes.length) return undefined;
    const isLater = protocol === FRAGMENT && bytes.readUInt16BE(2) >> 3 !== 0;
    protocol = bytes.readUInt8(0);
    if (isLater) return { protocol, bytes: undefined };
    bytes = bytes.subarray(size);
  }
  return { protocol, bytes };
}

/** Nothing unless it is TCP, UDP or SCTP, and has that much of its header. */
export function portsOf({ protocol, bytes }: Transport): { source: number; destination: number } | undefined {
  if (!WITH_PORTS.includes(protocol) || !bytes || bytes.length < 4) return undefined;
  return { source: bytes.readUInt16BE(0), destination: bytes.readUInt16BE(2) };
}
