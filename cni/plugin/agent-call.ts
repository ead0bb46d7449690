/**
 * The plugin's one call to the agent. After a rollback, the earlier agent takes no frames, but it replaces the
 * plugin as it starts. Until then a call fails as it does while an agent restarts.
 */
import { createConnection } from "node:net";
import { buildFrame, frameSocketOf, readFrame } from "../protocol/frames.ts";
import { CallError, type Method, STATUS, unavailable } from "../protocol/methods.ts";

/** Rejects with a `CallError`. No connection, or a broken one, is UNAVAILABLE. */
export async function callAgent<Request, Response>(
  socketPath: string,
  method: Method<Request, Response>,
  request: Request,
  timeoutMs: number,
): Promise<Response> {
  const call = Buffer.concat([Buffer.from(`${method.path}\n`), method.requestSerialize(request)]);
  const socket = createConnection(frameSocketOf(socketPath));
  const timer = setTimeout(() => {
    const cause = `the Aerolink agent did not answer in ${timeoutMs} ms`;
    socket.destroy(new CallError(STATUS.deadlineExceeded, cause));
  }, timeoutMs);
  try {
    socket.write(buildFrame({ status: STATUS.ok, body: call }));
    const { status, body } = await readFrame(socket);
    if (status !== STATUS.ok) throw new CallError(status, body.toString());
    return method.responseDeserialize(body);
  } catch (error) {
    if (error instanceof CallError) throw error;
    const { code, message } = error as NodeJS.ErrnoException;
    throw unavailable(`cannot reach the Aerolink agent at ${socketPath}: ${code ?? message}`);
  } finally {
    clearTimeout(timer);
    socket.destroy();
  }
}
