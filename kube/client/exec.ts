/** This file runs a command in a pod, with the client library's `Exec`. Only `aeroctl` loads it. */
import { PassThrough, Writable } from "node:stream";
import { WebSocket } from "ws";
import type { UserConnection } from "../kubeconfig/kubeconfig.ts";
import { ApiError, ApiUnreachableError, type FailureStatus } from "./errors.ts";
import { readFailure } from "./transport.ts";

export interface ExecOptions {
  readonly container: string;
  readonly command: readonly string[];
  onOutput(chunk: Buffer): void;
  /** Closes the command's standard input, which has stood open with nothing in it, and returns. */
  readonly signal: AbortSignal;
}

export interface ExecResult {
  /** Unset if the command succeeded, or the signal came first. */
  readonly failure?: string;
  /** The start of it. */
  readonly stderr: string;
}

const HANDSHAKE_MS = 15_000;
const CLOSING_MS = 1_000;
const MAX_STDERR_CHARS = 4096;

export async function execInPod(
  connection: UserConnection,
  { namespace = "", name }: { readonly namespace?: string; readonly name: string },
  { container, command, onOutput, signal }: ExecOptions,
): Promise<ExecResult> {
  const { Exec } = await import("@kubernetes/client-node/dist/exec.js");
  const { WebSocketHandler } = await import("@kubernetes/client-node/dist/web-socket-handler.js");
  const config = await connection.libraryConfig();
  if (signal.aborted) return { stderr: "" };

  const { promise, resolve, reject } = Promise.withResolvers<FailureStatus | undefined>();
  const unreachable = (why: string): void =>
    reject(new ApiUnreachableError(`no answer from the API server at ${connection.server.host}: ${why}`));
  let socket: WebSocket | undefined;
  // The library by itself has no time limit, and drops the reason for a refusal or a lost connection.
  const handler = new WebSocketHandler(config, (url, protocols, options) => {
    socket = new WebSocket(url, protocols, { ...options, handshakeTimeout: HANDSHAKE_MS });
    socket.on("unexpected-response", (_, response) =>
      readFailure(response).then((it) => reject(new ApiError(it)), reject),
    );
    socket.on("error", (error) => unreachable(error.message));
    return socket.on("close", () => unreachable("it closed the connection before the command had ended"));
  });
  let stderr = "";
  const sink = (take: (chunk: Buffer) => void): Writable =>
    new Writable({
      write(chunk, _, done) {
        try {
          if (!signal.aborted) take(chunk);
        } catch (error) {
          reject(error);
        }
        done();
      },
    });
  const errors = sink((chunk) => {
    stderr = (stderr + chunk).slice(0, MAX_STDERR_CHARS);
  });
  const stdin = new PassThrough();
  const stop = (): void => resolve(undefined);
  signal.addEventListener("abort", stop);
  new Exec(config, handler)
    .exec(namespace, name, container, [...command], sink(onOutput), errors, stdin, false, resolve)
    .catch((error: { message: string }) => unreachable(error.message));
  try {
    return { failure: (await promise)?.message, stderr };
  } finally {
    signal.removeEventListener("abort", stop);
    // The library passes the end of the input on, and only then may the socket close.
    stdin.end();
    setImmediate(() => socket?.close());
    setTimeout(() => socket?.terminate(), CLOSING_MS).unref();
  }
}
