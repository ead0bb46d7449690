/** A synchronous netlink socket. The kernel answers within the system call, so nothing waits on I/O. */
import { closeSync } from "node:fs";
import { native } from "../native.ts";
import { buildRequest, parseReply, type Request } from "./message.ts";

const OWN_NAMESPACE = -1;
const MAX_DUMP_ATTEMPTS = 10;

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
}
