/** The TAP device of a link or a configured tunnel: where the host's routes lead, and the slow path's door to pods and the host. */
import { closeSync, writevSync } from "node:fs";
import {
  BATCH_ROOM_BYTES,
  type Batch,
  type GroPacket,
  packetsOf,
  segmentGroPacket,
} from "../../wire/ip/batch.ts";
import { native, type Watch } from "../native.ts";
import type { Netlink } from "../netlink/index.ts";
import { ETHERNET_HEADER_BYTES, frameForPod, ROUTER_MAC, routerHeader, senderOf } from "./ethernet.ts";
import { restoreLink } from "./link-attributes.ts";
import { followHeader, headerFor, NOTHING_TO_DO, VIRTIO_HEADER_BYTES } from "./virtio-header.ts";

/** Packets that wait for the slow path. More are dropped, and counted by the device. */
const QUEUE_LENGTH = 1000;
/** Read at a time, so that a flood cannot keep probes and leases waiting. */
const BATCH = 64;
const MAX_READ_BYTES = VIRTIO_HEADER_BYTES + ETHERNET_HEADER_BYTES + 65_536;

/** `pod` is the veth that multicast came from, and unset for any other packet. */
export type TapListener = (packet: Buffer, pod?: number) => void;

export class Tap {
  readonly name: string;
  readonly ifindex: number;
  readonly #netlink: Netlink;
  readonly #fd: number;
  readonly #watch: Watch;
  readonly #buffer = Buffer.allocUnsafe(MAX_READ_BYTES);
  readonly #batchRoom = Buffer.allocUnsafe(BATCH_ROOM_BYTES);
  #onBatch: ((train: Batch) => void) | undefined;
  #open = true;

  /** The device outlives the process. */
  constructor(netlink: Netlink, name: string, onPacket: TapListener) {
    this.name = name;
    this.#netlink = netlink;
    this.#fd = native.tapOpen(name, true);
    native.tapOffload(this.#fd, false);
    this.ifindex = netlink.getLink(name)?.index ?? 0;
    netlink.setLink(this.ifindex, { noArp: true, txQueueLength: QUEUE_LENGTH });
    netlink.setLink(this.ifindex, { mac: ROUTER_MAC });
    this.#watch = native.watch(this.#fd, () => this.#read(onPacket));
  }

  /** Undoes what others have changed. Returns false if the device has been deleted. */
  keepUp(mtu: number): boolean {
    const link = this.#open ? this.#netlink.getLink(this.ifindex) : undefined;
    if (link) restoreLink(this.#netlink, link, { name: this.name, mtu, mac: ROUTER_MAC, noArp: true });
    return link !== undefined;
  }

  /** With a listener, the kernel hands over TCP uncut, and the listener is lent each such packet as a train. */
  takeBatches(onBatch: ((train: Batch) => void) | undefined): void {
    if (this.#open && !onBatch !== !this.#onBatch) native.tapOffload(this.#fd, onBatch !== undefined);
    this.#onBatch = onBatch;
  }

  /** Returns false if the kernel did not take it. */
  write(packet: Buffer): boolean {
    return this.#write([NOTHING_TO_DO, routerHeader(packet), packet]);
  }

  writeGroPacket(uncut: GroPacket): boolean {
    return this.#write([headerFor(uncut), routerHeader(uncut.bytes), uncut.bytes]);
  }

  /** The same for one pod's copy of a multicast packet. */
  writeToPod(ifindex: number, groupMac: Buffer, packet: Buffer): boolean {
    return this.#write([NOTHING_TO_DO, frameForPod(ifindex, groupMac, packet)]);
  }

  close(): void {
    if (!this.#open) return;
    this.#open = false;
    native.unwatch(this.#watch);
    closeSync(this.#fd);
  }

  #write(parts: readonly Buffer[]): boolean {
    try {
      return this.#open && writevSync(this.#fd, parts) > 0;
    } catch {
      return false;
    }
  }

  #read(onPacket: TapListener): void {
    for (let i = 0; i < BATCH && this.#open; i++) {
      let size: number;
      try {
        size = native.tapRead(this.#fd, this.#buffer);
      } catch {
        this.close(); // The device was deleted; `keepUp` tells our owner.
        return;
      }
      if (size < 0) return;
      const frame = this.#buffer.subarray(VIRTIO_HEADER_BYTES, size);
      const packet = frame.subarray(ETHERNET_HEADER_BYTES);
      const uncut = followHeader(this.#buffer, packet);
      const train = uncut && segmentGroPacket(uncut, this.#batchRoom);
      if (!train) onPacket(Buffer.from(packet), senderOf(frame));
      else if (this.#onBatch) this.#onBatch(train);
      else for (const segment of packetsOf(train)) onPacket(Buffer.from(segment));
    }
  }
}
