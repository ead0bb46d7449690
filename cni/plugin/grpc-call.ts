/**
 * This client makes one unary gRPC call over a Unix socket. The plugin starts anew for every call, and loading
 * @grpc/grpc-js would take as long as starting Node.js.
 */
import { once } from "node:events";
import { connect, type IncomingHttpHeaders } from "node:http2";
import { createConnection, type Socket } from "node:net";
import { unescape as percentDecode } from "node:querystring";
import { CallError, MAX_MESSAGE_BYTES, type Method, STATUS, unavailable } from "../protocol/methods.ts";

/** A flag for compression, then the length. */
const FRAME_HEADER_BYTES = 5;

/** Rejects with a `CallError`. No connection, or a broken one, is UNAVAILABLE. */
export async function callAgent<Request, Response>(
  socketPath: string,
  method: Method<Request, Response>,
  request: Request,
  timeoutMs: number,
): Promise<Response> {
  const socket = createConnection(socketPath);
  try {
    await once(socket, "connect");
    const body = await exchange(socket, method.path, frame(method.requestSerialize(request)), timeoutMs);
    return method.responseDeserialize(unframe(body));
  } catch (error) {
    if (error instanceof CallError) throw error;
    const { code, message } = error as NodeJS.ErrnoException;
    throw unavailable(`cannot reach the Aerolink agent at ${socketPath}: ${code ?? message}`);
  } finally {
    socket.destroy();
  }
}

function exchange(socket: Socket, path: string, body: Buffer, timeoutMs: number): Promise<Buffer> {
  const { promise, resolve, reject } = Promise.withResolvers<Buffer>();
  const session = connect("http://localhost", { createConnection: () => socket }).on("error", reject);
  const stream = session.request({
    ":method": "POST",
    ":path": path,
    "content-type": "application/grpc+proto",
    "grpc-timeout": `${timeoutMs}m`,
    te: "trailers",
  });
  const timer = setTimeout(() => {
    reject(new CallError(STATUS.deadlineExceeded, `the Aerolink agent did not answer in ${timeoutMs} ms`));
  }, timeoutMs);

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
  stream.end(body);
  return promise.finally(() => {
    clearTimeout(timer);
    session.destroy();
  });
}

function failureIn(headers: IncomingHttpHeaders): Error | undefined {
  if (headers["grpc-status"] === undefined) return new Error("the connection closed before the answer");
  const status = Number(headers["grpc-status"]);
  if (status === STATUS.ok) return undefined;
  return new CallError(status, percentDecode(String(headers["grpc-message"] ?? `gRPC status ${status}`)));
}

function frame(message: Buffer): Buffer {
  const header = Buffer.alloc(FRAME_HEADER_BYTES);
  header.writeUInt32BE(message.length, 1);
  return Buffer.concat([header, message]);
}

export function unframe(body: Buffer): Buffer {
  const message = body.subarray(FRAME_HEADER_BYTES);
  if (body.length >= FRAME_HEADER_BYTES && body[0] === 0 && body.readUInt32BE(1) === message.length)
    return message;
  throw new CallError(STATUS.internal, "the agent's answer is not one uncompressed gRPC message");
}
