import { versionOf } from "../../wire/ip/ip.ts";

/**
 * The address of every link's TAP device and of the node's end of every pod's veth. Each of these
 * has one neighbor, so one address serves all, and the dispatcher need not look it up.
 */
export const ROUTER_MAC: Buffer = Buffer.from([0x02, 0xae, 0x00, 0x00, 0x00, 0x01]);

/** Between the dispatcher and the slow path, multicast has this and a pod's ifindex as its source address. */
export const POD_MAC_MARK = 0x02af;

/** A frame between the dispatcher and the slow path has this in its source address if it has a `FormLabel`. */
export const FORM_MAC_MARK = 0x02b0;

/** A FormLabel names the form and the path that a packet is to take, or has come by, with the numbers of maps/layout.ts. */
export interface FormLabel {
  readonly form: number;
  readonly neighbor: number;
  readonly slot: number;
}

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

/** The layout is `struct form_label` of bpf/forms/send.h. */
export function frameWithLabel({ form, slot, neighbor }: FormLabel, packet: Buffer): Buffer {
  const frame = frameForRouter(packet).fill(0, 0, 6);
  frame.set([form, slot]);
  frame.writeUInt16BE(FORM_MAC_MARK, 6);
  frame.writeUInt32BE(neighbor, 8);
  return frame;
}

export function labelOf(frame: Buffer): FormLabel | undefined {
  if (frame.readUInt16BE(6) !== FORM_MAC_MARK) return undefined;
  return { form: frame.readUInt8(0), slot: frame.readUInt8(1), neighbor: frame.readUInt32BE(8) };
}
