/** Netfilter is a client of netfilter's netlink subsystems. Unlike rtnetlink's, their numbers are big-endian. */
import type { Request } from "../message.ts";
import { NetlinkSocket } from "../socket.ts";

/** The size of `struct nfgenmsg`, which starts every payload. */
export const NETFILTER_HEADER_BYTES = 4;
const NETLINK_NETFILTER = 12;
const NFNL_MSG_BATCH_BEGIN = 16;
const NFNL_MSG_BATCH_END = 17;

export class Netfilter implements Disposable {
  readonly #socket = new NetlinkSocket(NETLINK_NETFILTER);

  [Symbol.dispose](): void {
    this.#socket.close();
  }

  /** The answer's payloads: none after an error that is `tolerated`. `parts` are attributes only. */
  ask(operation: string, family: number, request: Request, tolerated = ["ENOENT"]): Buffer[] {
    return this.#socket.ask(operation, withHeader(family, request), tolerated);
  }

  /** The same in a batch of its own, which is the only way that nftables takes a change. */
  transact(operation: string, family: number, request: Request): void {
    const subsystem = request.type >> 8;
    const marker = (type: number): Request => ({
      type,
      mode: "unanswered",
      parts: [Buffer.of(0, 0, 0, subsystem)],
    });
    const batch = [marker(NFNL_MSG_BATCH_BEGIN), withHeader(family, request), marker(NFNL_MSG_BATCH_END)];
    this.#socket.ask(operation, batch, ["ENOENT"]);
  }

  /** A dump that may be long. Like `NetlinkSocket.stream`, it needs the socket to itself. */
  stream(operation: string, family: number, request: Request): AsyncGenerator<Buffer[]> {
    return this.#socket.stream(operation, withHeader(family, request));
  }
}

function withHeader(family: number, request: Request): Request {
  return { ...request, parts: [Buffer.of(family, 0, 0, 0), ...request.parts] };
}
