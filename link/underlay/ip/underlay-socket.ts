import { native, serveFd } from "../../datapath/native.ts";
import {
  type Address,
  type Endpoint,
  FAMILIES,
  type Family,
  familyOf,
  readAddress,
  unspecified,
  writeAddress,
} from "../../wire/ip/address.ts";
import { type Batch, packetsOf } from "../../wire/ip/batch.ts";

/** Offsets in `struct meta` of native/udp.c. */
const META = {
  remote: 0,
  local: 16,
  port: 32,
  hopLimit: 34,
  trafficClass: 35,
  dontFragment: 36,
  forced: 37,
  fragmentBytes: 38,
  ifindex: 40,
  segmentSize: 44,
  size: 48,
} as const;
/** Datagrams read at a time, so that a flood cannot keep timers waiting. */
const MAX_READS = 512;
const MAX_DATAGRAM_BYTES = 65_536;
/** What any kernel takes in one GSO batch. */
const MAX_BATCH = { datagrams: 64, bytes: 65_000 } as const;

export interface UnderlayDatagram {
  readonly peer: Endpoint;
  readonly payload: Buffer;
  readonly hopLimit: number;
  readonly trafficClass: number;
  /** Set for a GSO or GRO batch: the payload is that of several datagrams of this size, of which the last may be shorter. */
  readonly segmentSize?: number;
}

/** How a datagram leaves the node. What is unset is for the node's routes to choose. */
export interface Departure {
  readonly source?: Address;
  readonly ifindex?: number;
  /** The routes would choose another interface. */
  readonly forced?: boolean;
}

/** How a datagram reached the node. */
export interface Arrival {
  readonly local: Address;
  /** For a datagram from this node, the interface that has `local`. */
  readonly ifindex: number;
  /** The largest of the IP fragments that it came in, or 0. */
  readonly fragmentBytes?: number;
}

export interface UnderlayListener {
  /** The payload is the listener's to keep. */
  onDatagram(datagram: UnderlayDatagram, arrival: Arrival): void;
  /** An ICMP error about a datagram to this peer, with the MTU that it gave or 0. */
  onError(peer: Endpoint, mtu: number): void;
}

/** An underlay socket is a UDP port, or a raw IP protocol, in both families. It sends and receives batches too. */
export class UnderlaySocket {
  readonly #sockets = new Map<Family, { fd: number; close(): void }>();
  readonly #payload = Buffer.allocUnsafe(MAX_DATAGRAM_BYTES);
  readonly #meta = Buffer.alloc(META.size);

  /** A raw socket has `protocols` in place of a port. Over IPv4, the IP header comes with what it receives. */
  constructor(place: number | { readonly protocols: Record<Family, number> }, listener: UnderlayListener) {
    const isUdp = typeof place === "number";
    const name = isUdp ? `UDP port ${place}` : `IP protocol ${place.protocols[4]}`;
    for (const family of FAMILIES) {
      try {
        const fd = isUdp ? native.udpOpen(family, place) : native.rawOpen(family, place.protocols[family]);
        this.#sockets.set(family, { fd, close: serveFd(fd, () => this.#read(fd, listener)) });
      } catch (cause) {
        const { code, message } = cause as NodeJS.ErrnoException;
        if (code === "EAFNOSUPPORT") continue;
        this.close();
        throw new Error(code === "EADDRINUSE" ? `${name} is in use on this node` : `${name}: ${message}`, {
          cause,
        });
      }
    }
  }

  /** Switches UDP GRO. Only while it is on does the listener get batches. */
  takeBatches(on: boolean): void {
    for (const { fd } of this.#sockets.values()) native.udpSetGro(fd, on);
  }

  /** Returns false if the kernel did not take it. */
  send(departure: Departure, datagram: UnderlayDatagram & { readonly dontFragment: boolean }): boolean {
    const family = familyOf(datagram.peer.address);
    const socket = this.#sockets.get(family);
    const meta = this.#meta;
    writeAddress(meta, META.remote, datagram.peer.address);
    writeAddress(meta, META.local, departure.source ?? unspecified(family));
    meta.writeUInt32LE(departure.ifindex ?? 0, META.ifindex);
    meta[META.forced] = Number(departure.forced === true);
    meta.writeUInt16BE(datagram.peer.port, META.port);
    meta[META.hopLimit] = Math.max(datagram.hopLimit, 1);
    meta[META.trafficClass] = datagram.trafficClass;
    meta[META.dontFragment] = Number(datagram.dontFragment);
    const { payload, segmentSize } = datagram;
    if (!socket) return false;
    return segmentSize
      ? this.#sendBatch(socket.fd, { bytes: payload, size: segmentSize })
      : this.#send(socket.fd, payload);
  }

  close(): void {
    for (const { close } of this.#sockets.values()) close();
    this.#sockets.clear();
  }

  #send(fd: number, payload: Buffer, segmentSize = 0): boolean {
    this.#meta.writeUInt32LE(segmentSize, META.segmentSize);
    return native.udpSend(fd, payload, this.#meta) === 0;
  }

  /** An older kernel refuses a GSO batch for a device that does not offload checksums. */
  #sendBatch(fd: number, { bytes, size }: Batch): boolean {
    const most = Math.min(MAX_BATCH.datagrams, Math.floor(MAX_BATCH.bytes / size));
    return packetsOf({ bytes, size: most * size }).every(
      (part) =>
        this.#send(fd, part, size) || packetsOf({ bytes: part, size }).every((one) => this.#send(fd, one)),
    );
  }

  #read(fd: number, listener: UnderlayListener): void {
    const meta = this.#meta;
    const peer = (): Endpoint => ({
      address: readAddress(meta, META.remote),
      port: meta.readUInt16BE(META.port),
    });
    for (let i = 0; i < MAX_READS; i++) {
      const mtu = native.udpTakeError(fd, meta);
      if (mtu < 0) break;
      listener.onError(peer(), mtu);
    }
    for (let i = 0; i < MAX_READS; i++) {
      const size = native.udpReceive(fd, this.#payload, meta);
      if (size < 0) break;
      const [hopLimit, trafficClass] = [meta.readUInt8(META.hopLimit), meta.readUInt8(META.trafficClass)];
      const segmentSize = meta.readUInt32LE(META.segmentSize);
      listener.onDatagram(
        {
          peer: peer(),
          payload: Buffer.from(this.#payload.subarray(0, size)),
          hopLimit,
          trafficClass,
          ...(segmentSize > 0 && { segmentSize }),
        },
        {
          local: readAddress(meta, META.local),
          ifindex: meta.readUInt32LE(META.ifindex),
          fragmentBytes: meta.readUInt16LE(META.fragmentBytes),
        },
      );
    }
  }
}
