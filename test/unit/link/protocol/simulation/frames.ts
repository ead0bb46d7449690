/** What a kernel does with an outer packet of a tunnel format before a socket sees it. */
import { buildIp, parseIp } from "../../../../../link/wire/ip/ip.ts";

/** Puts IP fragments together, which must come in order. Gives nothing until a packet is whole. */
export function reassembler() {
  let pieces = [];
  return (bytes) => {
    const packet = parseIp(bytes);
    const { family, payload } = packet;
    if (!packet.ipv4Fragment && packet.protocol !== 44) return { packet, fragmentBytes: 0 };
    const word = family === 4 ? bytes.readUInt16BE(6) : payload.readUInt16BE(2);
    const [offset, more] = family === 4 ? [8 * (word & 0x1fff), word & 0x2000] : [word & ~7, word & 1];
    if (offset === 0) pieces = [];
    pieces.push({ offset, size: bytes.length, data: family === 4 ? payload : payload.subarray(8) });
    const data = Buffer.concat(pieces.map((it) => it.data));
    if (more || data.length !== offset + pieces.at(-1).data.length) return undefined;
    const whole = buildIp({ ...packet, protocol: family === 4 ? packet.protocol : payload[0] }, data);
    return { packet: parseIp(whole), fragmentBytes: Math.max(...pieces.map(({ size }) => size)) };
  };
}

/** The datagram that a listener would give. */
export function frameOf({ packet, fragmentBytes = 0 }) {
  const { source: address, destination: local, hopLimit, trafficClass } = packet;
  const [protocol, body] =
    packet.protocol === 60
      ? [packet.payload[0], packet.payload.subarray(16)]
      : [packet.protocol, packet.payload];
  const [key, port, payload] =
    protocol === 17
      ? [`udp/${body.readUInt16BE(2)}`, body.readUInt16BE(0), body.subarray(8)]
      : [`ip/${protocol}`, 0, body];
  const listener = { key, local, fragmentBytes };
  return { underlay: 0, peer: { address, port }, payload, hopLimit, trafficClass, listener };
}
