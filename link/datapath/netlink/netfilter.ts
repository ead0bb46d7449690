/** Requests to netfilter's netlink subsystems. Unlike rtnetlink's, their numbers are big-endian. */
import { closeSync } from "node:fs";
import { native } from "../native.ts";
import { NetlinkError } from "./index.ts";
import { buildRequest, parseReply, type Reply, type Request } from "./message.ts";

/** The size of `struct nfgenmsg`, which starts every payload. */
export const NETFILTER_HEADER_BYTES = 4;
const OWN_NAMESPACE = -1;
const NETLINK_NETFILTER = 12;
const MAX_DUMP_ATTEMPTS = 10;

export class Netfilter implements Disposable {
  readonly #fd = native.netlinkOpen(OWN_NAMESPACE, NETLINK_NETFILTER);
  #sequence = 0;

  [Symbol.dispose](): void {
    closeSync(this.#fd);
  }

  /** The answer's payloads, or nothing if there is no such object. `parts` are attributes only. */
  ask(operation: string, family: number, request: Request): Buffer[] | undefined {
    const whole = { ...request, parts: [Buffer.of(family, 0, 0, 0), ...request.parts] };
    let reply: Reply = { kind: "interrupted" };
    for (let attempt = 0; reply.kind === "interrupted" && attempt < MAX_DUMP_ATTEMPTS; attempt++) {
      reply = parseReply(native.netlinkExchange(this.#fd, buildRequest(whole, ++this.#sequence)));
    }
    if (reply.kind === "done") return reply.payloads;
    if (reply.kind === "interrupted") throw new NetlinkError(operation, "EINTR", "it keeps changing");
    if (reply.code === "ENOENT") return undefined;
    throw new NetlinkError(operation, reply.code, reply.reason);
  }
}
