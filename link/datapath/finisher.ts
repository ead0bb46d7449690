/**
 * An OMNI link's finisher: a veth pair with no offloads. The dispatcher sends a packet in at one end and takes
 * it out at the other, cut into segments and with its checksums done, as an OAL trailer needs it.
 */
import { ROUTER_MAC } from "./ethernet.ts";
import { native } from "./native.ts";
import type { Netlink } from "./netlink/index.ts";

/** Above any link's. */
const MTU = 16_384;

export interface Finisher {
  readonly entry: number;
  readonly exit: number;
}

/** That of its Client, if this is the name of a finisher's near end. The far end goes with that. */
export function finisherPort(name: string): string | undefined {
  return /^aerofin(\d+)a$/.exec(name)?.[1];
}

/** Makes it if need be, and undoes what anyone has changed. It outlives the process. */
export function ensureFinisher(netlink: Netlink, port: number): Finisher {
  const [name, peer] = [`aerofin${port}a`, `aerofin${port}b`];
  if (!netlink.getLink(name))
    netlink.createVeth({ name, mac: ROUTER_MAC, mtu: MTU, peer: { name: peer, mac: ROUTER_MAC } });
  native.stopChecksumOffload(name);
  const [entry = 0, exit = 0] = [name, peer].map((each) => {
    const link = netlink.getLink(each);
    if (!link) throw new Error(`the device ${each} has gone`);
    if (!link.up) netlink.setLink(link.index, { noArp: true, autoLinkLocal: false });
    if (!link.up) netlink.setLink(link.index, { up: true });
    return link.index;
  });
  return { entry, exit };
}

export function removeFinisher(netlink: Netlink, port: number): void {
  const link = netlink.getLink(`aerofin${port}a`);
  if (link) netlink.deleteLink(link.index);
}
