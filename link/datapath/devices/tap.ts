import { writevSync } from "node:fs";
import {
  BATCH_ROOM_BYTES,
  type Batch,
  type GroPacket,
  packetsOf,
  segmentGroPacket,
} from "../../wire/ip/batch.ts";
import { native, serveFd } from "../native.ts";
import type { Netlink } from "../netlink/index.ts";
import {
  ETHERNET_HEADER_BYTES,
  type FormLabel,
  frameForPod,
  frameWithLabel,
  labelOf,
  ROUTER_MAC,
  routerHeader,
  senderOf,
} from "./ethernet.ts";
import { restoreLink } from "./link-attributes.ts";
import { followHeader, headerFor, NOTHING_TO_DO, VIRTIO_HEADER_BYTES } from "./virtio-header.ts";

/** Packets that wait for the slow path, where no program shares the queue out. The device drops and counts more. */
const PLAIN_QUEUE: TapQueue = { length: 1000 };
/** Frames are read this many at a time, so that a flood cannot keep probes and leases waiting. */
const READS_PER_TURN = 64;
const MAX_READ_BYTES = VIRTIO_HEADER_BYTES + ETHERNET_HEADER_BYTES + 65_536;

/**
 * `from` is the veth that multicast came from, or the WireGuard device that a bare packet did. `label` says how a
 * packet has come in a form. Any other has neither.
 */
export type TapListener = (packet: Buffer, from?: number, label?: FormLabel) => void;

export interface TapQueue {
  readonly length: number;
  /** Called after each turn of reading. */
  onRead?(packets: number, isEmpty: boolean): void;
}

/**
 * A Tap is the TAP device of a link or a configured tunnel. The node's routes lead to it. The slow path reads from
 * it what the eBPF programs leave alone, and writes to it what it delivers to pods and to the host.
 */
export class Tap {
  readonly name: string;
  readonly ifindex: number;
  readonly #netlink: Netlink;
  readonly #fd: number;
  readonly #closeFd: () => void;
  readonly #buffer = Buffer.allocUnsafe(MAX_READ_BYTES);
  readonly #batchRoom = Buffer.allocUnsafe(BATCH_ROOM_BYTES);
  #onBatch: ((batch: Batch) => void) | undefined;
  #open = true;

  /** The device outlives the process. */
  constructor(netlink: Netlink, name: string, onPacket: TapListener, queue: TapQueue = PLAIN_QUEUE) {
    this.name = name;
    this.#netlink = netlink;
    this.#fd = native.tapOpen(name, true);
    native.tapOffload(this.#fd, false); // The device may have TSO on from the last process.
    this.ifindex = netlink.getLink(name)?.index ?? 0;
    netlink.setLink(this.ifindex, { noArp: true, txQueueLength: queue.length });
    netlink.setLink(this.ifindex, { mac: ROUTER_MAC });
    this.#closeFd = serveFd(this.#fd, () => {
      const packets = this.#read(onPacket);
      if (this.#open) queue.onRead?.(packets, packets < READS_PER_TURN);
    });
  }

  /** Undoes what others have changed. Returns false if the device has been deleted. */
  keepUp(mtu: number): boolean {
    const link = this.#open ? this.#netlink.getLink(this.ifindex) : undefined;
    if (link) restoreLink(this.#netlink, link, { name: this.name, mtu, mac: ROUTER_MAC, noArp: true });
    return link !== undefined;
  }

  /**
   * Turns TSO on, so that the kernel hands over TCP unsegmented, and passes each such packet to `onBatch` as a GSO
   * batch. Its buffer is reused after the call. With no callback, turns TSO off.
   */
  takeBatches(onBatch: ((batch: Batch) => void) | undefined): void {
    if (this.#open && !onBatch !== !this.#onBatch) native.tapOffload(this.#fd, onBatch !== undefined);
    this.#onBatch = onBatch;
  }

  /** Returns false if the kernel did not take it. */
  write(packet: Buffer): boolean {
    return this.#write([NOTHING_TO_DO, routerHeader(packet), packet]);
  }

  writeGroPacket(merged: GroPacket): boolean {
    return this.#write([headerFor(merged), routerHeader(merged.bytes), merged.bytes]);
  }

  /** Writes one pod's copy of a multicast packet. */
  writeToPod(ifindex: number, groupMac: Buffer, packet: Buffer): boolean {
    return this.#write([NOTHING_TO_DO, frameForPod(ifindex, groupMac, packet)]);
  }

  /** The dispatcher sends the packet in that form. */
  writeInForm(label: FormLabel, packet: Buffer): boolean {
    return this.#write([NOTHING_TO_DO, frameWithLabel(label, packet)]);
  }

  close(): void {
    if (!this.#open) return;
    this.#open = false;
    this.#closeFd();
  }

  #write(parts: readonly Buffer[]): boolean {
    try {
      return this.#open && writevSync(this.#fd, parts) > 0;
    } catch {
      return false;
    }
  }

  /** Returns how many frames it has read. */
  #read(onPacket: TapListener): number {
    let count = 0;
    for (; count < READS_PER_TURN && this.#open; count++) {
      let size: number;
      try {
        size = native.tapRead(this.#fd, this.#buffer);
      } catch {
        this.close(); // The device was deleted; `keepUp` tells our owner.
        break;
      }
      if (size < 0) break;
      const frame = this.#buffer.subarray(VIRTIO_HEADER_BYTES, size);
      const packet = frame.subarray(ETHERNET_HEADER_BYTES);
      const merged = followHeader(this.#buffer, packet);
      const batch = merged && segmentGroPacket(merged, this.#batchRoom);
      const [from, label] = [senderOf(frame), labelOf(frame)];
      if (!batch) onPacket(Buffer.from(packet), from, label);
      else if (this.#onBatch && from === undefined && !label) this.#onBatch(batch);
      else for (const segment of packetsOf(batch)) onPacket(Buffer.from(segment), from, label);
    }
    return count;
  }
}
