/** The methods of agent.proto, in the form that @grpc/grpc-js serves and the plugin calls. */
import { PbfReader, PbfWriter } from "pbf";
import * as messages from "../generated/messages.js";

export const DEFAULT_SOCKET = "/run/aerolink/agent.sock";
export const MAX_MESSAGE_BYTES = 1 << 20;

/** The gRPC status codes in use. Importing them from @grpc/grpc-js would double the plugin's start-up. */
export const STATUS = {
  ok: 0,
  invalidArgument: 3,
  deadlineExceeded: 4,
  notFound: 5,
  failedPrecondition: 9,
  internal: 13,
  unavailable: 14,
} as const;

/** A call that ended with a status other than OK. */
export class CallError extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

/** The call cannot succeed until the user changes something. */
export function refusal(message: string): CallError {
  return new CallError(STATUS.failedPrecondition, message);
}

/** The container runtime should try again later. */
export function unavailable(message: string): CallError {
  return new CallError(STATUS.unavailable, message);
}

export interface Method<Request, Response> {
  readonly path: string;
  readonly requestStream: false;
  readonly responseStream: false;
  requestSerialize(request: Request): Buffer;
  requestDeserialize(bytes: Buffer): Request;
  responseSerialize(response: Response): Buffer;
  responseDeserialize(bytes: Buffer): Response;
}

type Codec<Message> = readonly [
  read: (reader: PbfReader) => Message,
  write: (message: NoInfer<Message>, writer: PbfWriter) => void,
];

const EMPTY: Codec<messages.Empty> = [messages.readEmpty, messages.writeEmpty];

export const METHODS = {
  add: unary(
    "Add",
    [messages.readAddRequest, messages.writeAddRequest],
    [messages.readAddResponse, messages.writeAddResponse],
  ),
  delete: unary("Delete", [messages.readDeleteRequest, messages.writeDeleteRequest], EMPTY),
  check: unary("Check", [messages.readCheckRequest, messages.writeCheckRequest], EMPTY),
  status: unary("Status", [messages.readStatusRequest, messages.writeStatusRequest], EMPTY),
  collect: unary("Collect", [messages.readCollectRequest, messages.writeCollectRequest], EMPTY),
};

function unary<Request, Response>(
  name: string,
  request: Codec<Request>,
  response: Codec<Response>,
): Method<Request, Response> {
  return {
    path: `/aerolink.cni.v1.Agent/${name}`,
    requestStream: false,
    responseStream: false,
    requestSerialize: (message) => encode(request, message),
    requestDeserialize: (bytes) => decode(request, bytes),
    responseSerialize: (message) => encode(response, message),
    responseDeserialize: (bytes) => decode(response, bytes),
  };
}

function encode<Message>([, write]: Codec<Message>, message: Message): Buffer {
  const writer = new PbfWriter();
  write(message, writer);
  return Buffer.from(writer.finish());
}

function decode<Message>([read]: Codec<Message>, bytes: Buffer): Message {
  return read(new PbfReader(bytes));
}
