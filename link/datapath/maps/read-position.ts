import { randomInt } from "node:crypto";
import type { KernelMaps } from "./kernel-maps.ts";

/** Ours: far below a pod's share, so that a single packet costs no system call here. */
const READS_PER_UPDATE = 32;

/** A ReadPosition tells the eBPF program how far a Client has read its TAP device. See bpf/shares.h. */
export class ReadPosition {
  readonly #maps: KernelMaps;
  readonly #key: { value: number };
  #position = 0;
  #untold = 0;
  #isEmpty = true;

  constructor(maps: KernelMaps, port: number) {
    this.#maps = maps;
    this.#key = { value: port };
  }

  advance(packets: number, isEmpty: boolean): void {
    this.#untold += packets;
    this.#isEmpty = isEmpty;
    if (this.#untold >= READS_PER_UPDATE) this.update();
  }

  /** While the queue is empty, this also accounts for the packets that the device has dropped. */
  update(): void {
    const [written, read] = [this.#maps.slowPathWritten(), this.#maps.slowPathRead()];
    if (!written || !read) return;
    const total = this.#isEmpty ? written.get(this.#key)?.value : (this.#position + this.#untold) >>> 0;
    // The shares of an earlier Client on this port outlast its count. From 0 again, they would seem yet to be read.
    this.#position = total ?? randomInt(2 ** 32);
    if (total === undefined) written.set(this.#key, { value: this.#position });
    this.#untold = 0;
    read.set(this.#key, { value: this.#position });
  }
}
