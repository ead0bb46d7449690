import { closeSync, constants, fstatSync, openSync, writeSync } from "node:fs";
import { requestPipe } from "../../wire/wireguard-addressing.ts";
import { awaitSocket, removeSocket } from "./wireguard-go.ts";

/**
 * This is a role's end of the link's WireGuard pod on its node. The pod runs wireguard-go for any device whose name
 * is written to its pipe. That process outlives the role, and ends when its device is deleted.
 */
export class WireGuardPod {
  readonly #pipe: string;
  /** The inode of a pipe whose pod could not start a device. Each new pod makes its pipe anew. */
  #failed: number | undefined;

  constructor(link: string) {
    this.#pipe = requestPipe(link);
  }

  get isAvailable(): boolean {
    return this.#withPipe(() => {}) !== undefined;
  }

  /** Resolves once `wg` can reach the device. After a rejection, only another pod is available. */
  async start(device: string): Promise<void> {
    removeSocket(device);
    const inode = this.#withPipe((fd) => writeSync(fd, `${device}\n`));
    try {
      await awaitSocket(device, () => (this.isAvailable ? undefined : "the WireGuard pod has ended"));
    } catch (error) {
      this.#failed = inode;
      throw error;
    }
  }

  /** Returns the pipe's inode, or nothing if no pod of use reads it. */
  #withPipe(use: (fd: number) => void): number | undefined {
    let fd: number | undefined;
    try {
      // This fails at once if the pipe has no reader.
      fd = openSync(this.#pipe, constants.O_WRONLY | constants.O_NONBLOCK);
      const { ino } = fstatSync(fd);
      if (ino === this.#failed) return undefined;
      use(fd);
      return ino;
    } catch {
      return undefined;
    } finally {
      if (fd !== undefined) closeSync(fd);
    }
  }
}
