/** What the agent does for each method of agent.proto, whichever socket the call came by. */
import { status } from "@grpc/grpc-js";
import { clip } from "../../../kube/resources/conditions.ts";
import { messageOf } from "../../../process/errors.ts";
import type { Logger } from "../../../process/log.ts";
import type { AttachmentId } from "../../generated/messages.js";
import { CallError, METHODS, type Method, STATUS, unavailable } from "../../protocol/methods.ts";
import { invalidVariables } from "../../protocol/names.ts";
import type { Metrics } from "../metrics.ts";
import type { Attachments } from "../pods/attachments.ts";

export interface CallOptions {
  readonly attachments: Attachments;
  /** Throws unless pods can be attached to that link, or to any for "". */
  readonly requireLink: (link: string) => void;
  /** An ADD has arrived, whatever comes of it. */
  readonly onAdd: () => void;
  readonly onAdded: () => void;
  readonly metrics: Metrics;
  readonly log: Logger;
}

export interface Call {
  readonly method: Method<unknown, unknown>;
  /** Takes and gives encoded messages, and rejects with a `CallError`. `signal` says that the caller has gone. */
  readonly run: (request: Buffer, signal: AbortSignal) => Promise<Buffer>;
}

/** For each method, so that a flood of ADDs keeps no DEL out. Twice the pods that a large node runs. */
const MAX_CALLS_IN_PROGRESS = 512;

export function cniCalls(options: CallOptions): Call[] {
  const { attachments } = options;
  const serve = <Name extends keyof typeof METHODS>(name: Name, handle: Handler<Name>): Call =>
    callOf(name, handle, options);
  return [
    serve("add", async ({ id, pod, ...rest }, signal) => {
      options.onAdd();
      if (!pod?.namespace || !pod.name) throw new CallError(STATUS.invalidArgument, "CNI_ARGS names no pod");
      const response = await attachments.add({ ...rest, id: checked(id), pod }, signal);
      options.onAdded();
      return response;
    }),
    serve("delete", ({ id }) => attachments.delete(checked(id))),
    serve("check", ({ id, ...rest }) => attachments.check({ ...rest, id: checked(id) })),
    serve("status", ({ link }) => options.requireLink(link)),
    serve("collect", ({ network, valid }) => attachments.collect(network, valid)),
  ];
}

type Request<Name extends keyof typeof METHODS> = ReturnType<(typeof METHODS)[Name]["requestDeserialize"]>;
type Handler<Name extends keyof typeof METHODS> = (request: Request<Name>, signal: AbortSignal) => unknown;

function callOf<Name extends keyof typeof METHODS>(
  name: Name,
  handle: Handler<Name>,
  { metrics, log }: CallOptions,
): Call {
  const method: Method<unknown, unknown> = METHODS[name];
  let inProgress = 0;
  const run: Call["run"] = async (bytes, signal) => {
    const observe = metrics.calls.startTimer({ method: name });
    try {
      if (++inProgress > MAX_CALLS_IN_PROGRESS) {
        throw unavailable(`the agent has ${MAX_CALLS_IN_PROGRESS} such calls in progress`);
      }
      const response = await handle(method.requestDeserialize(bytes) as Request<Name>, signal);
      observe({ outcome: "ok" });
      return method.responseSerialize(response ?? {});
    } catch (error) {
      const code = error instanceof CallError ? error.status : STATUS.internal;
      const failure = clip(messageOf(error));
      observe({ outcome: status[code]?.toLowerCase() });
      // Runtimes ask for STATUS every few seconds.
      log[name === "status" ? "debug" : "warn"]({ method: name, failure }, "a CNI call failed");
      throw new CallError(code, failure);
    } finally {
      inProgress--;
    }
  };
  return { method, run };
}

function checked(id: AttachmentId = { container: "", ifname: "" }): AttachmentId {
  const invalid = invalidVariables(id);
  if (invalid.length > 0) throw new CallError(STATUS.invalidArgument, `not valid: ${invalid.join(", ")}`);
  return id;
}
