/**
 * The address of every link's TAP device and of the node's end of every pod's veth. Each of these
 * has one neighbor, so one address serves all, and the dispatcher need not look it up.
 */
export const ROUTER_MAC: Buffer = Buffer.from([0x02, 0xae, 0x00, 0x00, 0x00, 0x01]);

export const ETHERNET_HEADER_BYTES = 14;
const ETHERTYPE_IPV4 = 0x0800;
const ETHERTYPE_IPV6 = 0x86dd;

/** Frames an IP packet for the TAP device. */
export function frameForRouter(packet: Buffer): Buffer {
  const frame = Buffer.allocUnsafe(ETHERNET_HEADER_BYTES + packet.length);
  ROUTER_MAC.copy(frame, 0);
  ROUTER_MAC.copy(frame, 6);
  frame.writeUInt16BE(packet.readUInt8(0) >> 4 === 4 ? ETHERTYPE_IPV4 : ETHERTYPE_IPV6, 12);
  packet.copy(frame, ETHERNET_HEADER_BYTES);
  return frame;
}
