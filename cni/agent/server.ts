/** This gRPC server offers agent.proto to the CNI plugin, on a Unix socket that only root can reach. */
import { chmodSync, mkdirSync, rmSync } from "node:fs";
import { dirname } from "node:path";
import { promisify } from "node:util";
import { type handleUnaryCall, Server, ServerCredentials, status } from "@grpc/grpc-js";
import { messageOf } from "../../kube/client/errors.ts";
import { clip } from "../../kube/resources/conditions.ts";
import type { Logger } from "../../process/log.ts";
import type { AttachmentId } from "../generated/messages.js";
import { CallError, MAX_MESSAGE_BYTES, METHODS, STATUS, unavailable } from "../protocol/methods.ts";
import { invalidVariables } from "../protocol/names.ts";
import type { Metrics } from "./metrics.ts";
import type { Attachments } from "./pods/attachments.ts";

export interface ServerOptions {
  readonly socket: string;
  readonly attachments: Attachments;
  /** Throws unless pods can be attached to that link, or to any for "". */
  readonly requireLink: (link: string) => void;
  /** An ADD has arrived, whatever comes of it. */
  readonly onAdd: () => void;
  readonly onAdded: () => void;
  readonly metrics: Metrics;
  readonly log: Logger;
}

/** For each method, so that a flood of ADDs keeps no DEL out. Twice the pods that a large node runs. */
const MAX_CALLS_IN_PROGRESS = 512;

export async function serveCni(options: ServerOptions): Promise<Server> {
  const { socket, attachments } = options;
  const server = new Server({
    "grpc.max_receive_message_length": MAX_MESSAGE_BYTES,
    "grpc.enable_channelz": 0,
  });
  const serve = <Name extends keyof typeof METHODS>(name: Name, handle: Handler<Name>): void =>
    server.addService({ [name]: METHODS[name] }, { [name]: unaryCall(name, handle, options) });

  serve("add", async ({ id, pod, ...rest }, signal) => {
    options.onAdd();
    if (!pod?.namespace || !pod.name) throw new CallError(STATUS.invalidArgument, "CNI_ARGS names no pod");
    const response = await attachments.add({ ...rest, id: checked(id), pod }, signal);
    options.onAdded();
    return response;
  });
  serve("delete", ({ id }) => attachments.delete(checked(id)));
  serve("check", ({ id, ...rest }) => attachments.check({ ...rest, id: checked(id) }));
  serve("status", ({ link }) => options.requireLink(link));
  serve("collect", ({ network, valid }) => attachments.collect(network, valid));

  // The folder's mode covers the moment between the bind and the socket's own chmod.
  mkdirSync(dirname(socket), { recursive: true });
  chmodSync(dirname(socket), 0o700);
  rmSync(socket, { force: true });
  await promisify(server.bindAsync.bind(server))(`unix:${socket}`, ServerCredentials.createInsecure());
  chmodSync(socket, 0o600);
  return server;
}

type Request<Name extends keyof typeof METHODS> = ReturnType<(typeof METHODS)[Name]["requestDeserialize"]>;
type Handler<Name extends keyof typeof METHODS> = (request: Request<Name>, signal: AbortSignal) => unknown;

function unaryCall<Name extends keyof typeof METHODS>(
  method: Name,
  handle: Handler<Name>,
  { metrics, log }: ServerOptions,
): handleUnaryCall<Request<Name>, unknown> {
  let inProgress = 0;
  return async (call, answer) => {
    const caller = new AbortController();
    call.once("cancelled", () => caller.abort(new CallError(status.CANCELLED, "the caller has gone")));
    const observe = metrics.calls.startTimer({ method });
    try {
      if (++inProgress > MAX_CALLS_IN_PROGRESS) {
        throw unavailable(`the agent has ${MAX_CALLS_IN_PROGRESS} such calls in progress`);
      }
      answer(null, (await handle(call.request, caller.signal)) ?? {});
      observe({ outcome: "ok" });
    } catch (error) {
      const code = error instanceof CallError ? error.status : STATUS.internal;
      const details = clip(messageOf(error));
      answer({ code, details });
      observe({ outcome: status[code]?.toLowerCase() });
      // Runtimes ask for STATUS every few seconds.
      log[method === "status" ? "debug" : "warn"]({ method, failure: details }, "a CNI call failed");
    } finally {
      inProgress--;
    }
  };
}

function checked(id: AttachmentId = { container: "", ifname: "" }): AttachmentId {
  const invalid = invalidVariables(id);
  if (invalid.length > 0) throw new CallError(STATUS.invalidArgument, `not valid: ${invalid.join(", ")}`);
  return id;
}
