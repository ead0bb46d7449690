/**
 * A RouterSocket is a packet socket on one Ethernet interface. By it, user space answers router discovery and
 * DHCPv6 there, without the host's stack.
 */
import { closeSync, writeSync } from "node:fs";
import { ETHERNET_HEADER_BYTES, frameForRouter } from "../devices/ethernet.ts";
import { native, type Watch } from "../native.ts";

/** An IPv6 packet, and the MAC that it came from or goes to. */
export interface Frame {
  readonly mac: Buffer;
  readonly packet: Buffer;
}

/** Frames are read this many at a time, so that one interface cannot keep the others waiting. */
const BATCH = 16;
/** A longer frame is cut short, and so fails to parse. */
const MAX_FRAME_BYTES = 2048;
const MAC_BYTES = 6;

export class RouterSocket {
  readonly #fd: number;
  readonly #onFrame: (frame: Frame) => void;
  readonly #bytes = Buffer.allocUnsafe(MAX_FRAME_BYTES);
  #watch: Watch | undefined;

  constructor(ifindex: number, onFrame: (frame: Frame) => void) {
    this.#fd = native.routerSocketOpen(ifindex);
    this.#onFrame = onFrame;
    this.resume();
  }

  /** Returns false if the kernel did not take it. */
  send({ mac, packet }: Frame): boolean {
    const frame = frameForRouter(packet);
    mac.copy(frame);
    try {
      return writeSync(this.#fd, frame) > 0;
    } catch {
      return false;
    }
  }

  /** Frames wait in the kernel meanwhile, which drops what the socket's buffer cannot hold. */
  pause(): void {
    if (this.#watch) native.unwatch(this.#watch);
    this.#watch = undefined;
  }

  resume(): void {
    this.#watch ??= native.watch(this.#fd, () => this.#read());
  }

  close(): void {
    this.pause();
    closeSync(this.#fd);
  }

  #read(): void {
    for (let i = 0; i < BATCH && this.#watch; i++) {
      const size = native.packetSocketRead(this.#fd, this.#bytes);
      if (size < 0) return;
      const frame = Buffer.from(this.#bytes.subarray(0, size));
      this.#onFrame({
        mac: frame.subarray(MAC_BYTES, 2 * MAC_BYTES),
        packet: frame.subarray(ETHERNET_HEADER_BYTES),
      });
    }
  }
}
