/**
 * The plugin calls the agent's methods in plain frames, on a socket beside the one for gRPC. It starts anew for
 * every call, and loading HTTP/2 would make that take half as long again. A connection carries one frame each way.
 *
 * A frame is a gRPC status in one byte, a length in four, and a body. A request's body is the method's path, a
 * newline and the message. An answer's is the message, or the error's text if the status is not OK.
 */
import type { Socket } from "node:net";
import { CallError, MAX_MESSAGE_BYTES, STATUS } from "./methods.ts";

const HEADER_BYTES = 5;

export interface Frame {
  readonly status: number;
  readonly body: Buffer;
}

export function frameSocketOf(grpcSocket: string): string {
  return `${grpcSocket}.frames`;
}

export function buildFrame({ status, body }: Frame): Buffer {
  const header = Buffer.alloc(HEADER_BYTES, status);
  header.writeUInt32BE(body.length, 1);
  return Buffer.concat([header, body]);
}

/** Rejects with a `CallError` if the frame is too large, and with another error if the connection ends first. */
export function readFrame(socket: Socket): Promise<Frame> {
  const { promise, resolve, reject } = Promise.withResolvers<Frame>();
  let received = Buffer.alloc(0);
  const take = (chunk: Buffer): void => {
    received = Buffer.concat([received, chunk]);
    if (received.length < HEADER_BYTES) return;
    const length = received.readUInt32BE(1);
    if (length <= MAX_MESSAGE_BYTES && received.length < HEADER_BYTES + length) return;
    socket.off("data", take);
    if (length > MAX_MESSAGE_BYTES)
      reject(new CallError(STATUS.internal, `the message is larger than ${MAX_MESSAGE_BYTES} bytes`));
    else
      resolve({
        status: received.readUInt8(0),
        body: received.subarray(HEADER_BYTES, HEADER_BYTES + length),
      });
  };
  socket.on("data", take).on("error", reject);
  socket.on("close", () => reject(new Error("the connection closed before the answer")));
  return promise;
}
