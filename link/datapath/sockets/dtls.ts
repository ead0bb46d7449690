import type { DtlsEngine } from "../../wire/encap/dtls.ts";
import { native } from "../native.ts";

const FAILED = -2;
/** The largest record, with room for its header: RFC 6347 §4.3.1. */
const scratch = Buffer.allocUnsafe(2 ** 14 + 2048);

/** Opens a DTLS session under a pre-shared key. It does no I/O: datagrams go in and out as buffers. */
export function openDtls(key: Buffer, role: "client" | "server"): DtlsEngine {
  const session = native.dtlsOpen(key, role === "client");
  /** Calls until there is nothing more. Nothing if the session has failed. */
  const drain = (read: typeof native.dtlsRead): Buffer[] | undefined => {
    const all: Buffer[] = [];
    for (;;) {
      const size = read(session, scratch);
      if (size < 0) return size === FAILED ? undefined : all;
      all.push(Buffer.from(scratch.subarray(0, size)));
    }
  };
  return {
    receive(datagram) {
      if (datagram) native.dtlsPut(session, datagram);
      return drain(native.dtlsRead);
    },
    send: (data) => native.dtlsWrite(session, data),
    take: () => drain(native.dtlsTake) ?? [],
    get isReady() {
      return native.dtlsIsReady(session);
    },
  };
}
