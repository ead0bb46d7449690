/**
 * Veth pairs that lead back to the dispatcher. It sends a packet in at one end and takes it out at the other,
 * so that the kernel does on the way what no eBPF helper can.
 */
import { availableParallelism } from "node:os";
import type { Netlink } from "../netlink/index.ts";
import { ROUTER_MAC } from "./ethernet.ts";
import { restoreLink } from "./link-attributes.ts";
import { setOffload } from "./offloads.ts";

/** Above any link's. */
const MTU = 16_384;
const MAX_QUEUES = 16;

const KINDS = {
  /** Cuts a packet into segments and finishes their checksums, as an OAL trailer needs it. */
  segmentation: {
    stem: "aerofin",
    queues: 1,
    setUp: (entry: string): void => setOffload(entry, "tx", false),
  },
  /** Merges TCP's segments once they are unwrapped. A network card's GRO knows no AERO, and so cannot. */
  gro: {
    stem: "aerogro",
    queues: Math.min(availableParallelism(), MAX_QUEUES),
    setUp(entry: string, exit: string): void {
      // A veth leaves GRO out for a sender that could have sent large packets.
      setOffload(entry, "tso", false);
      setOffload(exit, "gro", true);
    },
  },
} as const;

export type OffloadDeviceKind = keyof typeof KINDS;

export interface OffloadDevice {
  readonly entry: number;
  readonly exit: number;
}

/** That of its Client, if this is the name of a loop's near end. The far end goes with that. */
export function offloadDevicePort(name: string): string | undefined {
  const [, stem, port] = /^([a-z]+)(\d+)a$/.exec(name) ?? [];
  return Object.values(KINDS).some((kind) => kind.stem === stem) ? port : undefined;
}

/** Makes it if need be, and undoes what anyone has changed. It outlives the process. */
export function ensureOffloadDevice(netlink: Netlink, kind: OffloadDeviceKind, port: number): OffloadDevice {
  const { stem, queues, setUp } = KINDS[kind];
  const [name, peer] = [`${stem}${port}a`, `${stem}${port}b`];
  const ends = [name, peer].flatMap((each) => netlink.getLink(each) ?? []);
  if (ends.length < 2) {
    // An end that is left has a peer that was renamed or moved away.
    for (const { index } of ends) netlink.deleteLink(index);
    netlink.createVeth({ name, mac: ROUTER_MAC, mtu: MTU, queues, peer: { name: peer, mac: ROUTER_MAC } });
  }
  setUp(name, peer);
  const [entry = 0, exit = 0] = [name, peer].map((each) => {
    const link = netlink.getLink(each);
    if (!link) throw new Error(`the device ${each} has gone`);
    restoreLink(netlink, link, { mtu: MTU, mac: ROUTER_MAC, noArp: true, autoLinkLocal: false });
    return link.index;
  });
  return { entry, exit };
}

export function removeOffloadDevices(netlink: Netlink, port: number): void {
  for (const { stem } of Object.values(KINDS)) {
    const link = netlink.getLink(`${stem}${port}a`);
    if (link) netlink.deleteLink(link.index);
  }
}
