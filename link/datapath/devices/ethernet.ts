import { versionOf } from "../../wire/ip/ip.ts";

/**
 * The address of every link's TAP device and of the node's end of every pod's veth. Each of these
 * has one neighbor, so one address serves all, and the dispatcher need not look it up.
 */
export const ROUTER_MAC: Buffer = Buffer.from([0x02, 0xae, 0x00, 0x00, 0x00, 0x01]);

/** Between the dispatcher and the slow path, multicast has this and a pod's ifindex as its source address. */
export const POD_MAC_MARK = 0x02af;

export const ETHERNET_HEADER_BYTES = 14;
const ETHERTYPE_IPV4 = 0x0800;
const ETHERTYPE_IPV6 = 0x86dd;

const ROUTER_HEADERS = { 4: headerWith(ETHERTYPE_IPV4), 6: headerWith(ETHERTYPE_IPV6) };

function headerWith(type: number): Buffer {
  return Buffer.concat([ROUTER_MAC, ROUTER_MAC, Buffer.of(type >> 8, type & 0xff)]);
}

/** What goes before an IP packet on the TAP device. */
export function routerHeader(packet: Buffer): Buffer {
  return ROUTER_HEADERS[versionOf(packet)];
}

export function frameForRouter(packet: Buffer): Buffer {
  return Buffer.concat([routerHeader(packet), packet]);
}

/** Frames multicast for the TAP device, whence the dispatcher passes it to this pod alone. */
export function frameForPod(ifindex: number, groupMac: Buffer, packet: Buffer): Buffer {
  const frame = frameForRouter(packet);
  groupMac.copy(frame, 0, 0, 6);
  frame.writeUInt16BE(POD_MAC_MARK, 6);
  frame.writeUInt32BE(ifindex, 8);
  return frame;
}

/** The veth that a frame of multicast came from. Nothing for any other frame. */
export function senderOf(frame: Buffer): number | undefined {
  return frame.readUInt16BE(6) === POD_MAC_MARK ? frame.readUInt32BE(8) : undefined;
}
