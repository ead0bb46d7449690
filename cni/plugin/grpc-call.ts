/**
 * This client makes one unary gRPC call over a Unix socket. The plugin starts anew for every call, and loading
 * @grpc/grpc-js would take as long as starting Node.js.
 */
import { connect, type IncomingHttpHeaders } from "node:http2";
import type { Socket } from "node:net";
import { unescape as percentDecode } from "node:querystring";
import { buildFrame } from "../protocol/frames.ts";
import { CallError, MAX_MESSAGE_BYTES, STATUS } from "../protocol/methods.ts";

/** A flag for compression, then the length. */
const FRAME_HEADER_BYTES = 5;

/** Gives the answer's message. The call ends when the socket is closed. */
export function exchangeGrpc(socket: Socket, path: string, message: Buffer): Promise<Buffer> {
  const { promise, resolve, reject } = Promise.withResolvers<Buffer>();
  const session = connect("http://localhost", { createConnection: () => socket }).on("error", reject);
  const stream = session.request({
    ":method": "POST",
    ":path": path,
    "content-type": "application/grpc+proto",
    te: "trailers",
  });

  // A failure may come with the status in the first headers and no trailers.
  const headers: IncomingHttpHeaders = {};
  let received = Buffer.alloc(0);
  stream.on("response", (more) => Object.assign(headers, more));
  stream.on("trailers", (more) => Object.assign(headers, more));
  stream.on("data", (chunk: Buffer) => {
    received = Buffer.concat([received, chunk]);
    if (received.length <= FRAME_HEADER_BYTES + MAX_MESSAGE_BYTES) return;
    reject(new CallError(STATUS.internal, `the agent's answer is larger than ${MAX_MESSAGE_BYTES} bytes`));
  });
  stream.on("error", reject);
  stream.on("close", () => {
    const failure = failureIn(headers);
    if (failure) reject(failure);
    else resolve(received);
  });
  stream.end(buildFrame({ status: STATUS.ok, body: message }));
  return promise.then(unframe).finally(() => session.destroy());
}

function failureIn(headers: IncomingHttpHeaders): Error | undefined {
  if (headers["grpc-status"] === undefined) return new Error("the connection closed before the answer");
  const status = Number(headers["grpc-status"]);
  if (status === STATUS.ok) return undefined;
  return new CallError(status, percentDecode(String(headers["grpc-message"] ?? `gRPC status ${status}`)));
}

export function unframe(body: Buffer): Buffer {
  const message = body.subarray(FRAME_HEADER_BYTES);
  if (body.length >= FRAME_HEADER_BYTES && body[0] === 0 && body.readUInt32BE(1) === message.length)
    return message;
  throw new CallError(STATUS.internal, "the agent's answer is not one uncompressed gRPC message");
}
