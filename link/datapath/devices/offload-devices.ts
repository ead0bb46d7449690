/**
 * An offload device is a veth pair whose only job is to make the kernel segment or merge packets, which no eBPF
 * helper can do. One program redirects a packet into the entry end, and another takes the result at the exit end.
 */
import { availableParallelism } from "node:os";
import type { Netlink } from "../netlink/index.ts";
import { ROUTER_MAC } from "./ethernet.ts";
import { restoreLink } from "./link-attributes.ts";
import { setOffload } from "./offloads.ts";

/** It is above any link's MTU. */
const MTU = 16_384;
const MAX_QUEUES = 16;

const KINDS = {
  /** Segments GSO packets and completes their checksums, since an OAL trailer covers the final bytes. */
  segmentation: {
    stem: "aerofin",
    queues: 1,
    setUp: (entry: string): void => setOffload(entry, "tx", false),
  },
  /** Segments what GRO has merged in VXLAN framing, which rids it of the kernel's mark: see `SPLITTER` in maps/layout.ts. */
  splitter: {
    stem: "aerocut",
    queues: 1,
    setUp: (entry: string): void => setOffload(entry, "tx", false),
  },
  /** Merges TCP segments once they are unwrapped. A network card's GRO cannot, since it does not know AERO. */
  gro: {
    stem: "aerogro",
    queues: Math.min(availableParallelism(), MAX_QUEUES),
    setUp(entry: string, exit: string): void {
      // A veth skips GRO if its peer has TSO, and so could have sent large packets.
      setOffload(entry, "tso", false);
      setOffload(exit, "gro", true);
    },
  },
} as const;

export type OffloadDeviceKind = keyof typeof KINDS;

/** The ifindexes of the two ends. */
export interface OffloadDevice {
  readonly entry: number;
  readonly exit: number;
}

/** Returns the Client's port if `name` is an offload device's entry end. Deleting that end deletes the other too. */
export function offloadDevicePort(name: string): string | undefined {
  const [, stem, port] = /^([a-z]+)(\d+)a$/.exec(name) ?? [];
  return Object.values(KINDS).some((kind) => kind.stem === stem) ? port : undefined;
}

/** Creates the pair if it is missing, and undoes what anyone has changed. The pair outlives the process. */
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
