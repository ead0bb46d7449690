/**
 * A NetlinkSocket sends requests and reads their answers. The kernel answers within the system call, so only a
 * long dump leaves the main thread.
 */
import { closeSync, read, write } from "node:fs";
import { promisify } from "node:util";
import { native } from "../native.ts";
import { buildRequest, endsAnswer, parseReply, type Request } from "./message.ts";

const OWN_NAMESPACE = -1;
const MAX_DUMP_ATTEMPTS = 10;
const MAX_DATAGRAM_BYTES = 64 << 10;

export class NetlinkError extends Error {
  /** The errno's name, such as "EEXIST". */
  readonly code: string;

  constructor(operation: string, code: string, reason: string) {
    super(`cannot ${operation}: ${reason} (${code})`);
    this.code = code;
  }
}

export class NetlinkSocket {
  readonly #fd: number;
  #sequence = 0;

  constructor(protocol: number, netnsFd: number = OWN_NAMESPACE) {
    this.#fd = native.netlinkOpen(netnsFd, protocol);
  }

  close(): void {
    closeSync(this.#fd);
  }

  /** The answer's payloads. An error whose code is in `absent` is an empty answer. Of a batch, only one may be answered. */
  ask(operation: string, request: Request | readonly Request[], absent: readonly string[] = []): Buffer[] {
    for (let attempt = 0; attempt < MAX_DUMP_ATTEMPTS; attempt++) {
      this.#sequence = (this.#sequence + 1) >>> 0;
      const messages = [request].flat().map((each) => buildRequest(each, this.#sequence));
      const reply = parseReply(native.netlinkExchange(this.#fd, Buffer.concat(messages)));
      if (reply.kind === "done") return reply.payloads;
      if (reply.kind === "interrupted") continue;
      if (absent.includes(reply.code)) return [];
      throw new NetlinkError(operation, reply.code, reply.reason);
    }
    throw new NetlinkError(operation, "EINTR", "the table kept changing while it was read");
  }

  /**
   * A dump's payloads, one datagram at a time. The kernel walks its table on a worker thread, so a large table
   * neither blocks the event loop nor fills memory. The socket must be used for nothing else.
   */
  async *stream(operation: string, request: Request): AsyncGenerator<Buffer[]> {
    await promisify(write)(this.#fd, buildRequest(request, ++this.#sequence));
    for (let ended = false; !ended; ) {
      const buffer = Buffer.allocUnsafe(MAX_DATAGRAM_BYTES);
      const { bytesRead } = await promisify(read)(this.#fd, buffer, 0, buffer.length, null);
      const datagram = buffer.subarray(0, bytesRead);
      const reply = parseReply(datagram);
      if (reply.kind === "failed") throw new NetlinkError(operation, reply.code, reply.reason);
      if (reply.kind === "interrupted")
        throw new NetlinkError(operation, "EINTR", "the table changed while it was read");
      ended = endsAnswer(datagram);
      yield reply.payloads;
    }
  }
}
