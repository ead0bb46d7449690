/** The plugin's one call to the agent: in plain frames, or by gRPC to an agent that does not take those. */
import { createConnection, type Socket } from "node:net";
import { buildFrame, frameSocketOf, readFrame } from "../protocol/frames.ts";
import { CallError, type Method, STATUS, unavailable } from "../protocol/methods.ts";

/** Rejects with a `CallError`. No connection, or a broken one, is UNAVAILABLE. */
export async function callAgent<Request, Response>(
  socketPath: string,
  method: Method<Request, Response>,
  request: Request,
  timeoutMs: number,
): Promise<Response> {
  const message = method.requestSerialize(request);
  let socket: Socket | undefined;
  let timer: NodeJS.Timeout | undefined;
  try {
    socket = await connect(frameSocketOf(socketPath)).catch(() => undefined);
    const exchange = socket ? exchangeFrames : (await import("./grpc-call.ts")).exchangeGrpc;
    socket ??= await connect(socketPath);
    const late = new Promise<never>((_, reject) => {
      const cause = `the Aerolink agent did not answer in ${timeoutMs} ms`;
      timer = setTimeout(() => reject(new CallError(STATUS.deadlineExceeded, cause)), timeoutMs);
    });
    return method.responseDeserialize(await Promise.race([exchange(socket, method.path, message), late]));
  } catch (error) {
    if (error instanceof CallError) throw error;
    const { code, message } = error as NodeJS.ErrnoException;
    throw unavailable(`cannot reach the Aerolink agent at ${socketPath}: ${code ?? message}`);
  } finally {
    clearTimeout(timer);
    socket?.destroy();
  }
}

function connect(path: string): Promise<Socket> {
  return new Promise((resolve, reject) => {
    const socket = createConnection(path, () => resolve(socket)).on("error", reject);
  });
}

async function exchangeFrames(socket: Socket, path: string, message: Buffer): Promise<Buffer> {
  socket.write(buildFrame({ status: STATUS.ok, body: Buffer.concat([Buffer.from(`${path}\n`), message]) }));
  const { status, body } = await readFrame(socket);
  if (status === STATUS.ok) return body;
  throw new CallError(status, body.toString());
}
