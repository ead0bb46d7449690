/** Cuts an IP packet into fragments: RFC 791 §3.2 and RFC 8200 §4.5. */
import { IP_HEADER_BYTES, type IpPacket, writeIpChecksum } from "./ip.ts";

export const IPV4_DONT_FRAGMENT = 0x4000;
const IPV4 = { more: 0x2000, offset: 0x1fff } as const;
const NEXT_HEADER = { hopByHop: 0, routing: 43, fragment: 44 } as const;
const UNIT = 8;

/** Whether IP forbids a router to fragment the packet. */
export function isAtomic({ family, bytes, protocol, ipv4Fragment }: IpPacket): boolean {
  if (family === 6) return protocol !== NEXT_HEADER.fragment;
  return !ipv4Fragment && (bytes.readUInt16BE(6) & IPV4_DONT_FRAGMENT) !== 0;
}

/**
 * `nextSize` gives the most bytes for each fragment in turn. Only an atomic packet takes the `identification`.
 * Nothing for a packet with IPv4 options, or with IPv6 headers that every fragment would have to repeat.
 */
export function fragmentIp(
  packet: IpPacket,
  identification: number,
  nextSize: () => number,
): Buffer[] | undefined {
  const { family, bytes, payload, protocol } = packet;
  if (bytes.length - payload.length !== IP_HEADER_BYTES[family]) return undefined;
  if (family === 6 && (protocol === NEXT_HEADER.hopByHop || protocol === NEXT_HEADER.routing))
    return undefined;
  const header = family === 4 ? ipv4Header(packet, identification) : ipv6Header(packet, identification);
  if (!header) return undefined;

  const data = family === 6 && !isAtomic(packet) ? payload.subarray(UNIT) : payload;
  const fragments: Buffer[] = [];
  for (let offset = 0, step = 0; offset < data.length; offset += step) {
    const room = nextSize() - header.length;
    step = data.length - offset <= room ? room : room & -UNIT;
    const fragment = Buffer.concat([header, data.subarray(offset, offset + step)]);
    const more = offset + step < data.length;
    // A packet that was a fragment already keeps its own place, and its own flag.
    const at = family === 4 ? 6 : IP_HEADER_BYTES[6] + 2;
    const word = fragment.readUInt16BE(at) + (family === 4 ? offset / UNIT : offset);
    if (family === 4 ? (word & IPV4.offset) < offset / UNIT : word > 0xffff) return undefined;
    fragment.writeUInt16BE(word | (more ? (family === 4 ? IPV4.more : 1) : 0), at);
    writeIpChecksum(fragment, family);
    fragments.push(fragment);
  }
  return fragments;
}

function ipv4Header(packet: IpPacket, identification: number): Buffer {
  const header = Buffer.from(packet.bytes.subarray(0, IP_HEADER_BYTES[4]));
  // A raw socket takes 0 to mean that each fragment is to get a number of its own.
  if (isAtomic(packet)) header.writeUInt16BE(identification & 0xffff || 1, 4);
  header.writeUInt16BE(header.readUInt16BE(6) & (IPV4.more | IPV4.offset), 6);
  return header;
}

function ipv6Header(packet: IpPacket, identification: number): Buffer | undefined {
  const size = IP_HEADER_BYTES[6] + UNIT;
  if (!isAtomic(packet))
    return packet.bytes.length < size ? undefined : Buffer.from(packet.bytes.subarray(0, size));
  const header = Buffer.concat([packet.bytes.subarray(0, IP_HEADER_BYTES[6])], size);
  header.writeUInt8(NEXT_HEADER.fragment, 6);
  header.writeUInt8(packet.protocol, IP_HEADER_BYTES[6]);
  header.writeUInt32BE(identification >>> 0, IP_HEADER_BYTES[6] + 4);
  return header;
}
