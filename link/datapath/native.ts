/**
 * The native addon, built from `native/`, makes the system calls that Node.js lacks. It holds no policy. Failures
 * throw errors with a `code` such as "ENOENT", as `node:fs` does, and descriptors are closed with `fs.closeSync`.
 */
import { closeSync } from "node:fs";
import { assetPath } from "./assets.ts";

declare const handle: unique symbol;
export type Watch = { readonly [handle]: "watch" };
export type Ring = { readonly [handle]: "ring" };

export type DtlsSession = { readonly [handle]: "dtls" };

export interface Native {
  /** Calls back while the descriptor is readable or has an error queued. */
  watch(fd: number, onReady: () => void): Watch;
  unwatch(watch: Watch): void;

  /** A netlink socket in that network namespace, or in our own for -1. */
  netlinkOpen(netnsFd: number, protocol: number): number;
  /** A non-blocking rtnetlink socket that is subscribed to a mask of multicast groups. Read it with `fs.readSync`. */
  netlinkSubscribe(groups: number): number;
  /** Sends one request, and returns every answer up to and including its ACK, error or DONE. */
  netlinkExchange(fd: number, request: Buffer): Buffer;
  /** Opens a file, such as one in /proc/sys/net, for reading and writing, as that namespace sees it. */
  openInNetns(netnsFd: number, path: string): number;

  /** Attaches to a persistent TAP device, which is created if need be. The header is a `struct virtio_net_hdr`. */
  tapOpen(name: string, withHeader: boolean): number;
  /** Whether the kernel leaves checksums and TCP segmentation to us. The setting outlasts the descriptor. */
  tapOffload(fd: number, on: boolean): void;
  /** Returns the length of the next frame, or -1 if there is none. */
  tapRead(fd: number, frame: Buffer): number;

  /** Passes a struct of linux/ethtool.h, in which the kernel answers. It must have room for the whole answer. */
  ethtool(device: string, request: Buffer): void;

  /** A packet socket on that interface, which receives router discovery, address probes and DHCPv6 clients. */
  routerSocketOpen(ifindex: number): number;
  /** A packet socket for one EtherType on that interface. A `struct virtio_net_hdr` comes before each frame. */
  packetSocketOpen(ifindex: number, ethertype: number): number;
  /** Returns the length of the next frame, or -1 if there is none. */
  packetSocketRead(fd: number, frame: Buffer): number;

  /** A packet socket for every interface, with a classic BPF filter. */
  captureOpen(filter: Buffer): number;
  /** Returns the length of the next packet, or -1 if there is none. `meta` is a `struct meta` of native/capture.c. */
  captureRead(fd: number, packet: Buffer, meta: Buffer): number;
  captureLosses(fd: number): number;

  /** The `meta` buffers are a `struct meta` of native/udp.c. */
  udpOpen(family: 4 | 6, port: number): number;
  /** Whether several datagrams may come in one read. */
  udpSetGro(fd: number, on: boolean): void;
  /** A raw socket for that IP protocol, which the three calls below take too, with a port of 0. */
  rawOpen(family: 4 | 6, protocol: number): number;
  /** Returns the length of the next datagram, or -1 if there is none. */
  udpReceive(fd: number, payload: Buffer, meta: Buffer): number;
  /** Returns 0, or the errno if the kernel did not take the datagram. */
  udpSend(fd: number, payload: Buffer, meta: Buffer): number;
  /** Takes the next queued error: -1 if there is none, else the MTU that it reports, or 0. */
  udpTakeError(fd: number, meta: Buffer): number;

  /** It is freed with its handle. */
  dtlsOpen(key: Buffer, isClient: boolean): DtlsSession;
  /** Gives it a datagram from the peer. */
  dtlsPut(session: DtlsSession, datagram: Buffer): void;
  /**
   * Advances the handshake, and returns the length of the next data: -1 if there is none, or -2 if the session has
   * ended.
   */
  dtlsRead(session: DtlsSession, data: Buffer): number;
  dtlsWrite(session: DtlsSession, data: Buffer): void;
  /** Returns the length of the next datagram for the peer, or -1 if there is none. */
  dtlsTake(session: DtlsSession, datagram: Buffer): number;
  dtlsIsReady(session: DtlsSession): boolean;

  /** Loads an object, and reuses or creates each of its pinned maps at `pinPath`. Returns its programs by name. */
  bpfLoad(objectPath: string, pinPath: (map: string) => string): Record<string, number>;
  bpfOpenPinned(path: string): number;
  /** The kernel's id of a program or a map. */
  bpfId(fd: number): number;
  /** Runs a program once on a frame, leaves the result in `out`, and returns its verdict. */
  bpfRun(programFd: number, frame: Buffer, out: Buffer): number;
  possibleCpus(): number;

  mapUpdate(fd: number, key: Buffer, value: Buffer): void;
  mapLookup(fd: number, key: Buffer, value: Buffer): boolean;
  mapDelete(fd: number, key: Buffer): void;
  /** Writes the key after `key` to `next`; an empty `key` asks for the first. */
  mapNextKey(fd: number, key: Buffer, next: Buffer): boolean;

  ringOpen(mapFd: number): Ring;
  /** Takes a bounded batch of waiting records. */
  ringRead(ring: Ring): Buffer[];
  ringClose(ring: Ring): void;

  /** Puts the program in our own slot of the device's hook, atomically. Other filters stay. */
  tcAttach(ifindex: number, egress: boolean, programFd: number): void;
  /** Empties our slot, which must hold a program. */
  tcDetach(ifindex: number, egress: boolean): void;
  /** The id of the program in our slot, or 0. */
  tcProgramId(ifindex: number, egress: boolean): number;
}

let addon: Native | undefined;

function load(): Native {
  const module = { exports: {} };
  const path = assetPath("aerolink.node");
  try {
    process.dlopen(module, path);
  } catch (cause) {
    throw new Error(`cannot load ${path}; in a checkout, \`npm run build\` makes it`, { cause });
  }
  return module.exports as Native;
}

/** Loaded on first use, so that importing the data path needs no built addon. */
export const native: Native = new Proxy({} as Native, {
  get(_, name: keyof Native): unknown {
    addon ??= load();
    return addon[name];
  },
});

/** Calls back while the descriptor is readable. Returns the function that ends that, and closes the descriptor. */
export function serveFd(fd: number, onReady: () => void): () => void {
  const watch = native.watch(fd, onReady);
  return () => {
    native.unwatch(watch);
    closeSync(fd);
  };
}
