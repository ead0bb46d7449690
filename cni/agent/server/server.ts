/**
 * The CniServer offers the agent's calls on two Unix sockets that only root can reach. The plugin sends frames to
 * one. The other serves gRPC for the plugin of release 0.1.0, which an upgraded node runs until this agent has
 * installed its own and for as long as that fails.
 */
import { once } from "node:events";
import { chmodSync, mkdirSync, rmSync } from "node:fs";
import { createServer, type Socket } from "node:net";
import { dirname } from "node:path";
import { promisify } from "node:util";
import { type handleUnaryCall, Server, ServerCredentials, status } from "@grpc/grpc-js";
import { messageOf } from "../../../process/errors.ts";
import { keepPrivate } from "../../../process/sockets/private-socket.ts";
import { buildFrame, type Frame, frameSocketOf, readFrame } from "../../protocol/frames.ts";
import { CallError, MAX_MESSAGE_BYTES, STATUS } from "../../protocol/methods.ts";
import type { Call } from "./calls.ts";

/** A plugin sends its request as soon as it has connected. */
const REQUEST_TIMEOUT_MS = 60_000;
/** Above all that the methods take at once, so that a caller past their limits is told why. */
const MAX_CONNECTIONS = 4096;

export class CniServer {
  readonly #socket: string;
  readonly #calls: readonly Call[];
  readonly #grpc = new Server({
    "grpc.max_receive_message_length": MAX_MESSAGE_BYTES,
    "grpc.enable_channelz": 0,
  });
  readonly #frames = createServer((connection) => void this.#answer(connection));
  readonly #connections = new Set<Socket>();

  static async listen(socket: string, calls: readonly Call[]): Promise<CniServer> {
    const server = new CniServer(socket, calls);
    await server.#listen().catch((error: unknown) => {
      server.close();
      throw error;
    });
    return server;
  }

  private constructor(socket: string, calls: readonly Call[]) {
    this.#socket = socket;
    this.#calls = calls;
    this.#frames.maxConnections = MAX_CONNECTIONS;
    for (const call of calls) {
      const method = { ...call.method, requestDeserialize: asBytes, responseSerialize: asBytes };
      this.#grpc.addService({ call: method }, { call: unaryCall(call) });
    }
  }

  /** Puts the sockets' modes back. Returns false if one of them is gone. */
  keepPrivate(): boolean {
    return [this.#socket, frameSocketOf(this.#socket)].every((path) => keepPrivate(path));
  }

  /** Closes the listeners at once, and lets the calls in progress finish. */
  retire(): void {
    this.#grpc.tryShutdown(() => {});
    this.#frames.close();
  }

  close(): void {
    this.#grpc.forceShutdown();
    this.#frames.close();
    for (const connection of this.#connections) connection.destroy();
  }

  async #listen(): Promise<void> {
    const paths = [this.#socket, frameSocketOf(this.#socket)] as const;
    // The folder's mode covers the moment between the bind and the socket's own chmod.
    mkdirSync(dirname(this.#socket), { recursive: true });
    chmodSync(dirname(this.#socket), 0o700);
    for (const path of paths) rmSync(path, { force: true });
    await promisify(this.#grpc.bindAsync.bind(this.#grpc))(
      `unix:${paths[0]}`,
      ServerCredentials.createInsecure(),
    );
    await once(this.#frames.listen(paths[1]), "listening");
    for (const path of paths) chmodSync(path, 0o600);
  }

  async #answer(connection: Socket): Promise<void> {
    const caller = new AbortController();
    this.#connections.add(connection);
    connection.setTimeout(REQUEST_TIMEOUT_MS, () => connection.destroy());
    connection.once("end", () => caller.abort(callerGone()));
    connection.once("close", () => {
      this.#connections.delete(connection);
      caller.abort(callerGone());
    });
    const run = async (): Promise<Frame> => {
      const { body } = await readFrame(connection);
      connection.setTimeout(0);
      const end = body.indexOf("\n");
      const call = this.#calls.find(({ method }) => method.path === body.toString("latin1", 0, end));
      if (!call) throw new CallError(status.UNIMPLEMENTED, "the agent has no such method");
      return { status: STATUS.ok, body: await call.run(body.subarray(end + 1), caller.signal) };
    };
    connection.end(buildFrame(await run().catch(failureFrame)));
  }
}

function unaryCall({ run }: Call): handleUnaryCall<Buffer, Buffer> {
  return (call, answer) => {
    const caller = new AbortController();
    call.once("cancelled", () => caller.abort(callerGone()));
    run(call.request, caller.signal).then(
      (response) => answer(null, response),
      (error: CallError) => answer({ code: error.status, details: error.message }),
    );
  };
}

function failureFrame(error: unknown): Frame {
  return {
    status: error instanceof CallError ? error.status : STATUS.internal,
    body: Buffer.from(messageOf(error)),
  };
}

function callerGone(): CallError {
  return new CallError(status.CANCELLED, "the caller has gone");
}

function asBytes(bytes: Buffer): Buffer {
  return bytes;
}
